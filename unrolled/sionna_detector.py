"""One of our detectors where Sionna's OFDM detectors stand. It needs the `sionna` extra."""

import math
import os
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_choice, require_flag
from unrolled.common.chunks import frames_that_fit
from unrolled.common.copying import copied
from unrolled.common.devices import with_fallback
from unrolled.common.modules import unwrapped
from unrolled.detector.base import Detector
from unrolled.detector.held import with_held_activity
from unrolled.detector.readout.suspicion import rough_probabilities
from unrolled.detector.slabs.constellation import bit_llrs, point_logs_of
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.prior import Prior
from unrolled.link.sionna_import import require_sionna, sionna
from unrolled.link.transmit.constellation import Constellation
from unrolled.saving.catalogue import load_detector


def _require_same_points(ours: Constellation, kind: str | None, bits: int | None, given: Any) -> None:
    """The arguments are Sionna's for a constellation."""
    if kind is None and given is None:
        if bits not in (None, ours.bits):
            raise InputError(
                f"the detector's points carry {ours.bits} bits, but num_bits_per_symbol is {bits}"
            )
        return
    try:
        theirs = given or sionna("mapping").Constellation(kind, bits or ours.bits, device="cpu")
        points = theirs().detach().to("cpu", torch.complex64)
    except (ValueError, TypeError) as error:
        raise InputError(f"this is no constellation of Sionna's: {error}") from None
    if len(points) != len(ours.points) or not torch.allclose(points, ours.alphabet()[1:], atol=1e-5):
        raise InputError(
            f"the detector is for {ours.spec}, but the constellation has {len(points)} other points. "
            "Take unrolled.load(NAME, constellation=POINTS)"
        )


def _whitened(y: Tensor, h: Tensor, covariance: Tensor) -> list[Tensor]:
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        raise InputError("no and err_var must be finite and give the noise a positive variance")
    return [torch.linalg.solve_triangular(factor, values, upper=False) for values in (y, h)]


class SionnaDetector(nn.Module):
    """Called like Sionna's `LinearDetector` or `KBestDetector` of `sionna.phy.ofdm`, with the same results.

    Each resource element is one slot, whose chips are the receive antennas. A transmitter is active on all
    its resource elements and streams, or on none. So `h_hat` must hold a silent transmitter's channel too.

    Args:
        detector: For known channels: a name, a checkpoint's path or an `UnrolledDetector`, of which it runs a
            frozen copy. Its constellation must be the mapper's. Our named QAMs are Sionna's "qam".
            Where most transmitters are active, take a mimo-*, and else an ep-*.
        output: "bit" or "symbol".
        resource_grid: Sionna's `ResourceGrid`.
        stream_management: Sionna's `StreamManagement`.
        hard_out: Decisions, in place of LLRs or of the points' logits.
        p_active: The share of active transmitters. By default it is learned from each resource grid.
        constellation_type: "qam", "pam" or "custom", with `num_bits_per_symbol` or a `constellation`, as in
            Sionna. The detector's points must be these. By default they are not checked.
        precision: "single" or "double", of the results. By default the resource grid's, like `device`.
        num_bits_per_symbol: For "qam" and "pam".
        constellation: Sionna's `Constellation`, for "custom".
        device: Where it runs, such as "cpu".

    Example:
        >>> import torch
        >>> import unrolled
        >>> from sionna.phy.mimo import StreamManagement
        >>> from sionna.phy.ofdm import ResourceGrid
        >>> grid, streams = ResourceGrid(2, 4, 15e3, num_tx=3), StreamManagement(torch.ones(1, 3).numpy(), 1)
        >>> detector = unrolled.SionnaDetector("ep-qpsk", "bit", grid, streams)
        >>> h = torch.randn(5, 1, 8, 3, 1, 2, 4, dtype=torch.complex64)  # 5 grids, 8 antennas, 3 transmitters
        >>> detector(torch.zeros(5, 1, 8, 2, 4, dtype=torch.complex64), h, 0.0, 0.1).shape
        torch.Size([5, 3, 1, 16])
    """

    def __init__(
        self,
        detector: str | os.PathLike[str] | nn.Module,
        output: str,
        resource_grid: Any,
        stream_management: Any,
        hard_out: bool = False,
        p_active: float | None = None,
        *,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        require_sionna("SionnaDetector")
        super().__init__()
        require_choice("output", output, ("bit", "symbol"))
        require_flag("hard_out", hard_out)
        given = load_detector(detector) if isinstance(detector, str | os.PathLike) else unwrapped(detector)
        if not isinstance(given, Detector) or not getattr(given, "knows_channel", True):
            raise InputError("SionnaDetector takes one of our detectors for known channels, such as ep-qpsk")
        _require_same_points(given.constellation, constellation_type, num_bits_per_symbol, constellation)
        require_choice("precision", precision := precision or resource_grid.precision, ("single", "double"))
        if output == "bit" and not given.constellation.bits:
            raise InputError("bits need a constellation of 2, 4, 8 or more points")
        self.output, self.hard_out, self.constellation = output, hard_out, given.constellation
        self.side_information = {} if p_active is None else {"prior": Prior(p_active)}
        self.has_data = ~resource_grid.pilot_pattern.mask.bool().flatten(0, 1).all(0).flatten()

        streams = int(stream_management.num_streams_per_rx)
        owners = torch.arange(streams) // (streams // int(stream_management.num_tx_per_rx))
        held = with_held_activity(copied(given), int(self.has_data.sum()), owners)
        self.detector = held.requires_grad_(False).eval()
        # Sionna's own block reads the grid, and counts other cells and the estimate's error as noise.
        where = {"precision": precision, "device": device or resource_grid.device}
        layout = resource_grid, stream_management
        try:
            self.grid = sionna("ofdm").OFDMDetector(self._on_elements, "symbol", *layout, **where)
        except ValueError as error:
            raise InputError(f"Sionna says: {error}") from None
        self.detector.to(self.grid.device)

    @property
    def precision(self) -> str:
        """The precision of its results: "single" or "double"."""
        return str(self.grid.precision)

    @property
    def device(self) -> str:
        """Where it runs, such as "cpu"."""
        return str(self.grid.device)

    def _detect(self, y: Tensor, h: Tensor) -> Tensor:
        """The points' logits and then P(active), [F, K, Q + 1], from white y [F, M, 1] and h [F, M, K]."""
        found = self.detector(y, h, 1.0, **self.side_information)
        if found.probabilities is None:
            points = self.constellation.alphabet(y.dtype, y.device)[1:]
            logits = rough_probabilities(found.mean, found.variance, points).movedim(0, -1).log()
        elif found.llr is not None and self.output == "bit":
            # The LLRs stay exact where a user is all but surely silent, and its probabilities underflow.
            logits = point_logs_of(found.llr.movedim(-1, 0), self.constellation.bits).movedim(0, -1)
        else:
            logits = found.probabilities[..., 1:].log()
        logits = logits.clamp_min(math.log(torch.finfo(logits.dtype).tiny)).log_softmax(-1)
        return torch.cat([logits[:, :, 0], found.activity], dim=-1)

    def _on_elements(self, y: Tensor, h: Tensor, covariance: Tensor) -> Tensor:
        """[batch, receivers, symbols, subcarriers, ...], as `OFDMDetector` calls a MIMO detector."""
        grid_shape, has_data = y.shape[:4], self.has_data.to(y.device)
        y, h, covariance = (
            values.expand(*grid_shape, *values.shape[4:]).flatten(2, 3).flatten(0, 1)[:, has_data]
            for values in (y[..., None], h, covariance)
        )
        y, h = with_fallback(_whitened, y, h, covariance)
        step = len(y)
        if isinstance(self.detector, UnrolledDetector):
            _, elements, antennas, streams = h.shape
            step = frames_that_fit(
                self.detector.working_values(elements, antennas, streams, 1, elements, False), y.device
            )
        chunks = zip(y.split(step), h.split(step), strict=True)
        found = torch.cat([self._detect(own_y.flatten(0, 1), own_h.flatten(0, 1)) for own_y, own_h in chunks])
        whole = found.new_zeros(len(y), len(has_data), *found.shape[1:])
        whole[:, has_data] = found.unflatten(0, y.shape[:2])
        return whole.view(*grid_shape, *found.shape[1:])

    def with_activity(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> tuple[Tensor, Tensor]:
        """What `forward` returns, and each transmitter's P(active), [batch, transmitters]."""
        found = self.grid(y, h_hat, err_var, torch.as_tensor(no, device=y.device))
        logits, activity = found[..., :-1], found[..., -1].mean(dim=(2, 3))
        if self.output == "symbol":
            return logits.argmax(-1).int() if self.hard_out else logits, activity
        llr = bit_llrs(logits.movedim(-1, 0), self.constellation.bits).movedim(0, -1).flatten(-2)
        return (llr > 0).to(llr.dtype) if self.hard_out else llr, activity

    def forward(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> Tensor:
        """Detect every stream as if it were active.

        Args:
            y: [batch, receivers, antennas, OFDM symbols, FFT size].
            h_hat: [batch, receivers, antennas, transmitters, streams, OFDM symbols, effective subcarriers].
            err_var: The variance of its error, which broadcasts to it.
            no: The noise variance, [batch, receivers, antennas] or its first axes.

        Returns:
            For "bit", [batch, transmitters, streams, data symbols·log₂Q]. For "symbol", logits
            [batch, transmitters, streams, data symbols, Q], or without the last axis the points' indices.
        """
        return self.with_activity(y, h_hat, err_var, no)[0]
