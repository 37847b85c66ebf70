"""Which shipped name suits a link. benchmarks/auto.py measures these rules against all other names."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unrolled.link.channels.prior import ChannelPrior, MixturePrior
from unrolled.link.transmit.constellation import Constellation
from unrolled.saving.catalogue import load_detector
from unrolled.saving.names import POINTS

MANY_USERS = 100  # from here on VAMP is level with the list search, unless H is correlated
MOST_LISTED = 256  # users, beyond which the list search takes too long even on a correlated H
DENSE = 0.85  # the share of active users, above which the weights for dense links are better
STEADY = 0.05  # P(on→off), below which users count as active for the whole frame
CORRELATED = 3.0  # the `alignment` from which VAMP falls behind
ALIGNED_USERS = 128  # on so many it is measured
UNEQUAL_DB, HIGH_SNR_DB = 25.0, 25.0
TRIED_FRAMES = 4  # on which a receiver for flat fading is tried


class Recommendation(NamedTuple):
    """The `name` to give to `load`, and the `reason` for it in a sentence."""

    name: str
    reason: str


def alignment(h: Tensor) -> float:
    """How much more the columns of H [N, K] overlap than independent ones would."""
    columns = h[:, h.abs().amax(0) > 0][:, :ALIGNED_USERS].to(torch.complex128)
    columns, users = columns / columns.norm(dim=0), columns.shape[1]
    overlap = (columns.mH @ columns).norm().item() ** 2 - users
    return len(h) * overlap / max(users * (users - 1), 1)


class Sample(NamedTuple):
    """A few frames of a link, and what is known of it, to choose by.

    Attributes:
        y: [F, N, J], or with unknown channels [F, M, N, J].
        matrix: H or the codes, [F or 1, ..., N, K].
        noise_var: [F], if it is known.
        side: The keyword arguments of a receiver's call, such as `gains` and `channel_prior`.
        constellation: What active users send.
        p_active: The share of active users.
        p_off: P(on→off).
    """

    y: Tensor
    matrix: Tensor
    noise_var: Tensor | None
    side: Mapping[str, Any]
    constellation: Constellation
    p_active: float = 0.0
    p_off: float = 1.0

    def with_activity(self, symbols: Tensor, p_active: float | None, p_off: float | None) -> Self:
        """A copy with these statistics. One that is None is counted in the symbols [F, K, J]."""
        active = symbols != 0
        ended, ongoing = (active[..., :-1] & ~active[..., 1:]).sum(), active[..., :-1].sum()
        return self._replace(
            p_active=active.float().mean().item() if p_active is None else p_active,
            p_off=(ended / ongoing.clamp_min(1)).item() if p_off is None else p_off,
        )

    @property
    def points(self) -> str:
        """The named constellation that is most like its own."""
        count = len(self.constellation.points)
        if self.constellation.is_real:
            return "bpsk" if count <= 2 else "16qam"
        return "qpsk" if count <= 8 else "16qam" if count <= 32 else "64qam"


def _for_points(name: str, reason: str, sample: Sample, built_on: str) -> Recommendation:
    """A recommendation, with a last clause if the name's own constellation is not the link's."""
    if Constellation.of(built_on) != sample.constellation:
        reason += f"; it is built for {POINTS[built_on]}, so give load your constellation too"
    return Recommendation(name, reason + ".")


def _for_a_likelihood(sample: Sample, is_dense: bool, suits_gamp: bool) -> Recommendation:
    """VAMP and the list search assume Gaussian noise."""
    points, reason = sample.points, "The noise is not Gaussian, and {} takes its likelihood as noise"
    if suits_gamp:
        return _for_points("gamp-bpsk", reason.format("with so many users GAMP is quick and"), sample, "bpsk")
    family = "mimo" if points == "64qam" or (is_dense and points != "bpsk") else "ep"
    return _for_points(f"{family}-{points}", reason.format("EP"), sample, points)


def for_known_channels(sample: Sample) -> Recommendation:
    """The detector for a link whose H is known."""
    users, slots, points = sample.matrix.shape[-1], sample.y.shape[-1], sample.points
    is_correlated = sum(map(alignment, sample.matrix[:4])) > CORRELATED * len(sample.matrix[:4])
    is_dense = sample.p_active >= DENSE
    if "noise" in sample.side:
        return _for_a_likelihood(sample, is_dense, users > MOST_LISTED and not is_correlated)
    if users > MOST_LISTED and is_correlated:
        name = f"vamp-{points}"
        reason = (
            f"With {users} users only VAMP is quick, though on this correlated H the list search errs less"
        )
    elif users >= MANY_USERS and not is_correlated:
        name = f"vamp-{points}"
        reason = f"With {users} users VAMP is about level with the list search, at a small share of its cost"
    elif is_dense and points != "bpsk":
        name = f"list-mimo-{points}"
        reason = "Nearly all users are active, so the EP for dense links with a list search errs least"
    elif is_dense and slots == 1:
        name = "list-bpsk-analytic"
        reason = (
            "Nearly all users are active in a single slot, where list-bpsk's sparse priors would mislead it"
        )
    elif points == "bpsk" and slots > 1 and sample.p_off < STEADY and not is_correlated:
        name = "list-vamp-bpsk"
        reason = "Users stay active for the whole frame, which suits the priors that VAMP has learned"
    else:
        name = f"list-{points}"
        reason = f"With {users} users, EP with a list search is affordable, and the nearest to the optimum"
    return _for_points(name, reason, sample, points)


@torch.no_grad()
def _is_flat(sample: Sample, flat_receiver: Callable[[], Any]) -> bool:
    """Whether the fading is flat: by its prior, or else by whether this receiver trusts its result."""
    prior: ChannelPrior | None = sample.side.get("channel_prior")
    if prior is not None:
        return prior.is_flat
    if "packet_slots" in sample.side:  # for which no prior is estimated
        return True
    some = slice(TRIED_FRAMES)
    side = {name: value[some] if torch.is_tensor(value) else value for name, value in sample.side.items()}
    noise_var = None if sample.noise_var is None else sample.noise_var[some]
    suspect = flat_receiver()(sample.y[some], sample.matrix[some], noise_var, **side).suspect
    return bool(suspect.float().mean() < 0.5)


def for_pilots(sample: Sample) -> Recommendation:
    """The receiver for activity detection from pilots."""
    if isinstance(sample.side.get("channel_prior"), MixturePrior):
        return Recommendation("array-pilot", "The channel prior has components, which its network refines.")
    if _is_flat(sample, lambda: load_detector("pilot")):
        return Recommendation("pilot", "The users send only pilots, and the fading is flat.")
    return Recommendation(
        "ofdm-pilot-analytic",
        "The users send only pilots over fading that is not flat, where training gains nothing.",
    )


def _has_unequal_gains(sample: Sample) -> bool:
    gains = sample.side.get("gains")
    if gains is None or not (gains > 0).any():
        return False
    weak, strong = gains[0][gains[0] > 0].double().log10().quantile(torch.tensor([0.05, 0.95]).double())
    return bool(10 * (strong - weak) > UNEQUAL_DB)


def _has_high_snr(sample: Sample) -> bool:
    if sample.noise_var is None:
        return False
    power = sample.y.to(torch.complex128).abs().square().mean()
    return bool(power > 10 ** (HIGH_SNR_DB / 10) * sample.noise_var.double().mean())


def for_data(sample: Sample) -> Recommendation:
    """The receiver for activity, channels and data together."""
    points = "bpsk" if sample.points == "bpsk" else "qpsk"
    is_flat = _is_flat(sample, lambda: load_detector(f"joint-{points}", sample.constellation.spec))
    name = f"joint-{points}" if is_flat else f"ofdm-{points}"
    reason = "The users send data over " + ("flat fading" if is_flat else "fading that is not flat")
    if points == "bpsk" and _has_unequal_gains(sample):
        name, reason = f"{name}-analytic", f"{reason}, and with so unequal gains training gains nothing"
    elif points == "bpsk" and (is_flat or _has_high_snr(sample)):
        name, reason = f"{name}-steady", f"{reason}, and these weights also hold at a high SNR"
    elif not is_flat and "channel_prior" in sample.side:
        name, reason = f"{name}-analytic", f"{reason}, and given its prior, training gains nothing"
    return _for_points(name, reason, sample, points)
