"""The stack for unknown channels. Its layers and loop are the detector's; its inputs and read-out differ."""

# Its methods take the receivers' own inputs and observation, where the detector's take the plain ones.
# mypy: disable-error-code="override"

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_known
from unrolled.common.chunks import frames_that_fit, in_chunks
from unrolled.common.tensors import without_autocast
from unrolled.detector.assembly import FADING_SLABS, NAMED
from unrolled.detector.base import Chain, Job, LinearStage, Slab
from unrolled.detector.feedback import Decoder, Feedback
from unrolled.detector.inputs import NoiseVar
from unrolled.detector.observation import Samples, for_each_frame, squared
from unrolled.detector.readout.detection import Detection
from unrolled.detector.stack import UnrolledDetector, require_no_overflow
from unrolled.detector.state import Posterior, State
from unrolled.link.channels.modes import Modes, modes_of
from unrolled.link.channels.prior import ChannelPrior, MixturePrior
from unrolled.link.prior import Prior
from unrolled.link.side_information import DATA, PILOTS, USES, SideInformation
from unrolled.link.simulation.noise import Likelihood
from unrolled.link.transmit.pilots import Pilots, as_pilots
from unrolled.receiver.access_points import as_antennas, as_frames
from unrolled.receiver.adaptation import (
    ENVELOPE,
    Moments,
    adapted,
    covariance_over_chips,
    fit_covariances,
    frequency_offsets,
    in_seconds_and_hertz,
    turned,
    windows,
)
from unrolled.receiver.base import FadingSlab
from unrolled.receiver.each_antenna import EachAntenna
from unrolled.receiver.grid import Grid
from unrolled.receiver.inputs import FadingInputs
from unrolled.receiver.observation import FadingObservation, observe_at_antennas
from unrolled.receiver.packets.receiving import receive_packets, require_packets
from unrolled.receiver.packets.slab import MOST_WORK
from unrolled.receiver.readout import READOUTS, read_out
from unrolled.receiver.shared_variance import FadingJob, PooledEp, SharedVariance
from unrolled.receiver.slabs.joint import JointSlab, OfdmSlab
from unrolled.receiver.slabs.network import NetworkSlab
from unrolled.receiver.slabs.pilot import OfdmPilotSlab, PilotSlab
from unrolled.receiver.static import averaged, in_every_slot, is_static

MARGIN, MAX_FLOOR = 4.0, 0.015  # σ² is at least so many times what the modes miss, up to this share of y
OFFSET_PASSES = 2  # on validation frames, the second cut the errors by a third
GAMP_STEP = 0.5  # undamped, GAMP diverges even on light loads

NAMED["linear"] |= {PooledEp.NAME: PooledEp}
NAMED["slab"] |= {slab.NAME: slab for slab in (PilotSlab, JointSlab, OfdmSlab, OfdmPilotSlab, NetworkSlab)}


class UnrolledReceiver(UnrolledDetector):
    """Recovers activity, channels and data from Y = SX + W at M antennas, knowing only the codes S.

    Args:
        layers: The number of iterations.
        linear: The linear stage, as for `UnrolledDetector`.
        slab: "pilot" for activity and channels, "joint" for data as well, or a `FadingSlab`. "ofdm-pilot"
            and "ofdm" are the same two, but estimate the `channel_prior` if they are given none.
        chain: By default "pooled", which learns a frame's activity statistics from all its users.
        settings: Any other argument of `UnrolledDetector`.

    Example:
        >>> import torch
        >>> import unrolled
        >>> frames = unrolled.FadingScenario(users=40, chips=16, antennas=4).draw(2)
        >>> out = unrolled.UnrolledReceiver()(frames.y, frames.codes, frames.noise_var, frames.gains)
        >>> out.activity.shape, out.channel.shape
        (torch.Size([2, 40, 6]), torch.Size([2, 4, 40, 6]))
    """

    knows_channel = False
    _is_stack_class = True

    def __init__(
        self,
        layers: int = 16,
        *,
        linear: str | LinearStage = "ep",
        slab: str | Slab = "pilot",
        chain: str | Chain = "pooled",
        **settings: Any,
    ) -> None:
        if linear == "gamp" and settings.get("damping") is None:
            settings["damping"] = GAMP_STEP
        super().__init__(layers, linear=linear, slab=slab, chain=chain, **settings)

    @property
    def slab(self) -> FadingSlab:
        slab = self.layers[-1].slab
        assert isinstance(slab, FadingSlab)
        return slab

    @property
    def estimates_channel_prior(self) -> bool:
        """Whether it is one of the ofdm receivers."""
        return self.slab.estimates_channel_prior

    @property
    def link_kind(self) -> str:
        return self.slab.payload

    def forward(
        self,
        y: Tensor,
        codes: Tensor,
        noise_var: NoiseVar = None,
        gains: Tensor | None = None,
        prior: Prior | None = None,
        *,
        channel_prior: ChannelPrior | None = None,
        pilots: Sequence[int] | Mapping[int, complex] | None = None,
        antenna_gains: Tensor | None = None,
        codes_by_slot: bool = False,
        estimate_offsets: bool = False,
        prior_llr: Tensor | None = None,
        decoder: Decoder | None = None,
        noise: Likelihood | None = None,
        packet_slots: int | None = None,
    ) -> Detection:
        """Receive. Batch axes broadcast; precision and device follow y and the codes.

        Args:
            y: [..., M, N, J] received chips at each antenna.
            codes: [..., N, K], or with `codes_by_slot` [..., J, N, K].
            noise_var: σ² per complex chip, a number or a tensor of the batch shape. None estimates it.
            gains: [..., K] each user's mean power β, or one number for all. None estimates them.
            prior: What is known of the users' activity.
            channel_prior: How a channel varies over the chips, slots and antennas. With None, the ofdm
                receivers estimate that from each frame, and the others take the fading as flat.
            pilots: With data: the slots that carry the symbol 1, or a mapping from slot to symbol.
                By default [0].
            antenna_gains: [..., M, K] from pilots alone: the gains at each antenna, in place of `gains`.
            codes_by_slot: Whether each slot has codes of its own. With pilots alone, the slots may then also
                stand for subcarriers with their own pilots, which the prior over the slots joins.
            estimate_offsets: With data and a `ChannelPrior.ofdm`: estimate each user's `delay` and
                `frequency_offset`, and receive again with them. It takes three times as long.
            prior_llr: With data: [..., K, J, log₂Q] a decoder's ln P(1)/P(0). The pilots' slots are ignored.
            decoder: With data, it runs between the layers: a `Packet`, or any function from the data slots'
                LLRs [..., K, bits] to extrinsic ones. A `Packet` adds `bits` and `crc_passed`.
            noise: The likelihood, if the noise is not Gaussian: an `Adc`, a `MixtureNoise`, or your own.
            packet_slots: With data: a packet is so many slots long, its pilot first, and starts in any slot.
                The result then has `starts`, and no gradients. y may be a recording of any length.

        Returns:
            A `Detection` with `activity` and `symbols` [..., K, J], and `gains` [..., K]. From pilots, `mean`
            and `channel` are both X, [..., M, K, J]. From data, `channel` is [..., M, K], and `mean`,
            `variance`, `probabilities` and `llr` are the symbols'. A `channel` is the mean over the chips,
            and with data over the data slots. `response()` gives it whole, [..., M, N, K, J].
            A pilot's symbol is 1 or 0, and its LLRs are 0. A silent user's gain is only a guess.
        """
        inputs = self.inputs(
            y,
            codes,
            noise_var,
            gains,
            prior,
            channel_prior=channel_prior,
            pilots=pilots,
            antenna_gains=antenna_gains,
            codes_by_slot=codes_by_slot,
            estimate_offsets=estimate_offsets,
            prior_llr=prior_llr,
            decoder=decoder,
            noise=noise,
            packet_slots=packet_slots,
        )
        if inputs.has_short_packets:
            return receive_packets(self, inputs)
        inputs = self._with_the_denoiser_tried(inputs)
        if self._averages(inputs):
            return in_every_slot(inputs, self._receive(averaged(inputs)))
        return self._receive(inputs)

    def _receive(self, inputs: FadingInputs) -> Detection:
        with without_autocast(inputs.y.device):
            observation = self.observe(inputs)
            feedback = None if inputs.side.decoder is None else Feedback(inputs)
            last_two = deque(self.unroll(observation, feedback), maxlen=2)
            return self._read_out(inputs, observation, last_two, feedback).map(inputs.unfold)

    def _with_the_denoiser_tried(self, inputs: FadingInputs) -> FadingInputs:
        """The inputs, with the slab's network left out if it loses on their array. A loss never does that."""
        assert inputs.grid is not None
        if inputs.grid.maps is None:
            return inputs
        statistics = self._statistics(inputs.side)
        suits = self.slab.suits(statistics, self._modes(inputs, statistics, inputs.sizes[3]))
        return replace(inputs, grid=inputs.grid._replace(suits_denoiser=suits))

    def _averages(self, inputs: FadingInputs) -> bool:
        return self.slab.payload == PILOTS and inputs.side.noise is None and is_static(inputs)

    def _layer_outputs(self, inputs: FadingInputs) -> list[Detection]:
        if inputs.has_short_packets:
            depths = range(1, len(self.layers) + 1)
            return [receive_packets(self.altered(layers=layers), inputs) for layers in depths]
        inputs = self._with_the_denoiser_tried(inputs)
        if not self._averages(inputs):
            return super()._layer_outputs(inputs)
        outputs = super()._layer_outputs(averaged(inputs))
        return [in_every_slot(inputs, detection) for detection in outputs]

    def inputs(
        self, y: Any, codes: Any, noise_var: Any = None, gains: Any = None, prior: Any = None, **others: Any
    ) -> FadingInputs:
        side = SideInformation.of({"gains": gains, "prior": prior, **others})
        self._require_able(side)
        inputs = FadingInputs.at_antennas(y, codes, noise_var, side)
        self.slab.require_slots(slots := inputs.sizes[3])
        if side.packet_slots is not None:
            require_packets(self, inputs)
        if inputs.has_short_packets:
            return replace(inputs, grid=self._within(inputs, range(side.packet_slots)).grid)
        return self._within(inputs, range(slots))

    def _statistics(self, side: SideInformation) -> ChannelPrior:
        return side.channel_prior or (ENVELOPE if self.estimates_channel_prior else ChannelPrior())

    def _pilots(self, inputs: FadingInputs) -> Pilots:
        return as_pilots(inputs.side.pilots, inputs.sizes[3]) if self.slab.payload == DATA else {}

    def _windows(self, inputs: FadingInputs) -> list[range]:
        if not (self._adaptations(inputs) and (pilots := self._pilots(inputs))):
            return []
        found = windows(self._statistics(inputs.side), inputs.sizes[3], min(pilots))
        return [window for window in found if not pilots.keys() >= set(window)]

    def _joins_slots(self, inputs: FadingInputs) -> bool:
        """Whether the slots are joined.

        For pilots alone. Antennas with gains of their own are frames to the layers, and take no part.
        """
        prior = inputs.side.channel_prior
        if self.slab.payload == DATA or inputs.side.antenna_gains is not None or prior is None:
            return False
        return bool(prior.relates_slots and (inputs.sizes[3] > 1 or isinstance(prior, MixturePrior)))

    def _modes(self, inputs: FadingInputs, statistics: ChannelPrior, slots: int) -> Modes:
        chips = inputs.sizes[1]
        if self._joins_slots(inputs):
            return statistics.modes_for_pilots(chips, slots)
        return statistics.modes(chips, slots, self.slab.payload == DATA)

    def _within(self, inputs: FadingInputs, window: range) -> FadingInputs:
        """These slots, with their grid. The longer the window, the better the offsets are known before it."""
        _, chips, _, slots = inputs.sizes
        statistics, pilots = self._statistics(inputs.side), self._pilots(inputs)
        for first in self._windows(inputs)[:1]:
            statistics = statistics.with_offsets_within(len(first) / len(window))
        modes = self._modes(inputs, statistics, len(window))
        mixture = statistics.mixture(modes)
        if mixture is not None and (beams := len(mixture.beams)) != inputs.antennas:
            raise InputError(f"the channel prior is for {beams} antennas, but y has {inputs.antennas}")
        inside = {slot - window.start: symbol for slot, symbol in pilots.items() if slot in window}
        grid = Grid.of(modes, inside, inputs.y, mixture)._replace(joins_slots=self._joins_slots(inputs))
        if statistics.empty_chips is not None and len(statistics.empty_chips) == chips:
            grid = grid.without_guards(statistics.empty_chips, inputs.y, inputs.noise_var)
        return replace(inputs if len(window) == slots else inputs.of_slots(window), grid=grid)

    def _require_able(self, side: SideInformation) -> None:
        """Refuse what its parts would silently ignore."""
        slab, linear, statistics = self.slab, self.layers[0].linear, side.channel_prior
        for name in side.arguments():
            if name not in USES:
                raise InputError(f"the receiver has no setting {name!r}; it has {', '.join(USES)}")
            if USES[name].needs_grid and not slab.takes_grid:
                raise InputError(f"{type(slab).__name__} takes no {name}")
            if USES[name].payload not in (None, slab.payload):
                raise InputError(f"{name} is not for a receiver of {slab.payload}")
        if not isinstance(statistics, ChannelPrior | None):
            raise InputError(
                f"channel_prior must be an unrolled.ChannelPrior, got {type(statistics).__name__}"
            )
        if isinstance(statistics, MixturePrior):
            if not slab.takes_components:
                raise InputError(f"{type(slab).__name__} takes no channel prior with components")
            if side.antenna_gains is not None:
                raise InputError(
                    "a channel prior with components is for one array: give gains, not antenna_gains"
                )
        if side.codes_by_slot and not linear.takes_slot_codes:
            raise InputError(f"codes_by_slot needs an EP stage, not {type(linear).__name__}")
        if side.estimate_offsets and not (statistics and statistics.physical):
            raise InputError(
                "estimate_offsets needs a ChannelPrior.ofdm, which gives their range and their units"
            )
        if side.antenna_gains is not None and self.estimates_channel_prior and statistics is None:
            raise InputError("with antenna_gains, give a channel_prior: none is estimated")

    def _adapted(self, stage: LinearStage) -> LinearStage:
        return stage if stage.takes_antennas else EachAntenna(stage)

    def _job(self, inputs: FadingInputs, learning: bool) -> Job:
        return Job(*inputs.sizes, len(inputs.h), self.parts, learning, inputs.antennas)

    def _values_held(self, job: Job) -> int:
        if not job.antennas:
            return super()._values_held(job)
        for_each_slot = 20 * job.antennas * job.users + 12 * (job.antennas - 1) * job.chips
        at_antennas = job.frames * job.slots * for_each_slot
        if job.learning:
            at_antennas *= len(self.layers)
        to_test_whiteness = 4 * job.frames * job.chips * job.users
        in_layers = super()._values_held(FadingJob(*job._replace(parts=2 * job.antennas)))
        return in_layers + at_antennas + to_test_whiteness

    def _frames_at_once(self, inputs: FadingInputs) -> int:
        (_, chips, users, slots), grid = inputs.sizes, inputs.grid
        assert grid is not None
        access_points = 1 if inputs.side.antenna_gains is None else inputs.antennas
        has_one_set_of_modes = grid.chips.shape[-1] == 1 and not self._adaptations(inputs)
        if inputs.slot_codes is not None:
            matrices = slots
        elif len(inputs.h) == access_points == 1 and has_one_set_of_modes:
            matrices = 0  # all frames share it
        else:
            matrices = 1
        antennas = inputs.antennas // access_points
        values = self.working_values(1, chips, grid.modes * users, slots, matrices, False, antennas)
        values *= int(MOST_WORK) + 1 if inputs.has_short_packets else 1
        return frames_that_fit(access_points * values, inputs.y.device)

    def _adaptations(self, inputs: FadingInputs) -> int:
        """The passes through the layers that only serve to narrow the modes."""
        if inputs.side.estimate_offsets:
            return OFFSET_PASSES
        return int(self.estimates_channel_prior and inputs.side.channel_prior is None)

    def _on_grid(self, inputs: FadingInputs) -> FadingObservation:
        """The observation with a column for each mode, and the slots in the grid's order."""
        inputs = inputs if inputs.side.antenna_gains is None else as_frames(inputs)
        grid, by_slot = inputs.grid, inputs.slot_codes
        assert grid is not None
        y = inputs.y.unflatten(2, (inputs.antennas, -1))[..., list(grid.order)]
        at_antennas = y.permute(2, 1, 3, 0)
        y = grid.in_beams(y.movedim(2, 0)).movedim(0, 2).flatten(2)
        by_slot = None if by_slot is None else grid.columns(by_slot[:, list(grid.order)])
        llr = inputs.side.prior_llr
        side = replace(inputs.side, prior_llr=None if llr is None else llr[:, :, list(grid.order)])
        given = None if inputs.noise_var is None else inputs.noise_var * grid.noise_gain
        inputs = replace(
            inputs, y=y, h=grid.columns(inputs.h), noise_var=given, slot_codes=by_slot, side=side
        )
        self._require_feasible(inputs)
        observation = observe_at_antennas(inputs)._replace(samples=Samples.of(side.noise, at_antennas))
        # What the modes miss is noise to the layers. Silent users would fit it, were there no margin.
        power = observation.y.square().mean(dim=(0, 1))
        least = (MARGIN * grid.left_out).clamp_max(MAX_FLOOR) * power
        noise_var = (observation.noise_var + grid.left_out * power).maximum(least)
        if grid.maps is not None:
            energy = squared(observation.codes).sum(2).mean(dim=(1, 2))
            grid = grid._replace(code_energy=for_each_frame(energy, len(power)))
        return observation._replace(
            noise_var=noise_var, least_noise=least, grid=grid, ep_system=SharedVariance
        )

    def _moments(self, inputs: FadingInputs) -> Moments:
        """The moments of the channels, after a pass through all layers."""
        with torch.no_grad():
            feedback = None if inputs.side.decoder is None else Feedback(inputs)
            (last,) = deque(self.unroll(self._on_grid(inputs), feedback), maxlen=1)
            moments: Moments = self.slab.moments(last.posterior)  # type: ignore[operator]
        require_no_overflow(*moments)
        return moments

    def _first_chip_modes(self, inputs: FadingInputs) -> dict[str, Any]:
        """The fields of the grid that y itself changes, where no prior is given."""
        if self._statistics(inputs.side) is not ENVELOPE or inputs.y.is_meta:
            return {}
        inputs.require_finite()
        frequency = covariance_over_chips(inputs, ENVELOPE)
        modes = modes_of(frequency, frequency.new_ones(1, 1, 1), may_cut=True)
        return {"chips": Grid.of(modes, {}, inputs.y).chips, "is_flat": False}

    def _for_the_first_pass(self, inputs: FadingInputs) -> FadingInputs:
        """A long frame's frequency offsets are found in ever longer windows, each from the last one's."""
        offsets, chips = None, self._first_chip_modes(inputs)
        for some in [*(self._within(inputs, window) for window in self._windows(inputs)), inputs]:
            assert some.grid is not None
            grid = some.grid._replace(**chips)
            grid = grid if offsets is None else turned(grid, offsets)
            if some is not inputs:
                offsets = frequency_offsets(grid, self._moments(replace(some, grid=grid)))
        return replace(inputs, grid=grid)

    def observe(self, inputs: FadingInputs) -> FadingObservation:
        if inputs.has_short_packets:
            raise InputError("packets that start in any slot can be received, but not trained or fitted on")
        inputs = self._for_the_first_pass(inputs)
        for _ in range(self._adaptations(inputs)):
            assert inputs.grid is not None
            inputs = replace(inputs, grid=adapted(inputs.grid, self._moments(inputs)))
        return self._on_grid(inputs)

    def _fit_covariances(self, *arguments: Any, **side_information: Any) -> list[Tensor]:
        """What `ChannelPrior.fit` does."""
        inputs = self.inputs(*arguments, **side_information)

        def of_some(*chunk: Any, **settings: Any) -> dict[str, Tensor]:
            some = self._for_the_first_pass(self._with_the_denoiser_tried(self.inputs(*chunk, **settings)))
            assert some.grid is not None
            fitted = fit_covariances(some.grid, self._moments(some), per_user=False)
            return {"frequency": fitted[0].covariance, "time": fitted[1].covariance}

        found = in_chunks(partial(inputs.call, of_some), len(inputs.y), self._frames_at_once(inputs))
        # Pilots alone say nothing of the slots here.
        return [values.sum(0) for values in found.values()][: 2 if self.slab.payload == DATA else 1]

    def start(self, observation: FadingObservation) -> tuple[Any, State]:
        users = observation.matrix.shape[2] // self.parts // observation.grid.modes
        chain = self._start_chain(observation, users)
        return self._start_from(observation, chain, self.slab.begin(observation, chain.log_odds))

    def _decide(self, observation: FadingObservation, state: State, earlier: Posterior) -> Detection:
        for_the_result = state._replace(posterior=self.slab.for_the_result(state.posterior))
        reading = self.slab.read(for_the_result.posterior, self.constellation)
        readout = READOUTS[self.slab.payload](observation, for_the_result, reading, self.constellation)
        return read_out(observation, state, readout, earlier)

    def _read_out(
        self,
        inputs: FadingInputs,
        observation: FadingObservation,
        last_two: Sequence[State],
        feedback: Feedback | None,
    ) -> Detection:
        """The result, with what `observe` did to the inputs undone."""
        detection, grid = super()._read_out(inputs, observation, last_two, feedback), observation.grid
        if inputs.side.antenna_gains is not None:
            return as_antennas(inputs, detection)
        detection = replace(detection, noise_var=detection.noise_var / grid.noise_gain)
        if inputs.side.packet_slots is not None:  # which fill the frame
            is_first = torch.arange(inputs.sizes[3], device=inputs.y.device) == 0
            detection = replace(detection, starts=(detection.symbols != 0) & is_first)
        if not inputs.side.estimate_offsets:
            return detection
        assert grid.offsets is not None
        return replace(detection, **in_seconds_and_hertz(inputs.side.channel_prior, *grid.offsets))


def stack_class(settings: Mapping[str, Any]) -> Callable[..., UnrolledDetector]:
    slab = settings.get("slab")
    return UnrolledReceiver if isinstance(slab, FadingSlab) or slab in FADING_SLABS else UnrolledDetector


def build_stack(name: str, settings: Mapping[str, Any]) -> UnrolledDetector:
    """A detector or a receiver, whichever the slab asks for, from settings that a file or a command gave."""
    require_known(name, UnrolledDetector, settings)
    return stack_class(settings)(**settings)
