"""The detector: a stack of layers."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.checks import InputError
from unrolled.detector.chain import MarkovChain
from unrolled.detector.config import DetectorConfig
from unrolled.detector.detection import Detection, read_out
from unrolled.detector.ep import ExpectationPropagation
from unrolled.detector.gamp import Gamp
from unrolled.detector.inputs import Inputs, NoiseVar
from unrolled.detector.layer import Layer, System
from unrolled.detector.learned import Correction, Damping, Positive
from unrolled.detector.lmmse import MAX_CHUNK_ENTRIES
from unrolled.detector.observation import Observation, observe
from unrolled.detector.slabs import ConstellationSlab, GaussianSlab, Slab, SparseBayesSlab
from unrolled.detector.state import ChainState, State
from unrolled.link.constellation import Constellation, ConstellationLike
from unrolled.memory import require_memory

OVERFLOW_MESSAGE = "the detector overflowed: check the scale of y against h, and its weights"


def _build_slab(config: DetectorConfig) -> Slab:
    if config.slab == "constellation":
        return ConstellationSlab(Constellation.of(config.constellation))
    if config.slab == "sbl":
        return SparseBayesSlab(config.sbl_prior)
    return GaussianSlab(config.gamma_prior, config.learn_gamma)


def _build_layers(config: DetectorConfig) -> Iterator[Layer]:
    slab, chain = _build_slab(config), None
    if config.slab != "sbl":
        chain = MarkovChain(
            config.beta_prior, config.first_prior, config.learn_beta, config.chain == "pooled"
        )
    tied = Damping(config.steps, config.learn_damping) if config.tie_damping else None
    correction = Correction(config.correction) if config.correction else None
    for _ in range(config.layers):
        damping = tied or Damping(config.steps, config.learn_damping)
        calibration = Positive([1.0], config.learn_calibration)
        if config.linear == "ep":
            yield Layer(ExpectationPropagation(damping, calibration, correction), slab, chain)
        else:
            yield Layer(Gamp(damping, calibration), slab, chain)


class UnrolledDetector(nn.Module):
    """Recovers B from Y = HB + W by a fixed number of message-passing layers.

    With the defaults it is GAMP-BG-MC (Song et al., arXiv:2401.14611) and has nothing to train. Learned
    values are shared across users and slots, so one detector runs at any K, N and J.

    Args:
        layers: The number of iterations.
        linear: The linear stage, "gamp" or "ep".
        slab: The prior on an active symbol: "gaussian", "constellation", or "sbl" for the baselines'.
        chain: Beta beliefs "per-user", or "pooled" over a frame's users.
        constellation: "bpsk", "qpsk", "16qam" or your own points, [M].
        damping: The step from old to new messages, in (0, 2). By default 1 for GAMP and 0.6 for EP.
        learn_damping: Learn the steps, for each layer.
        tie_damping: Use one set of steps for all layers.
        beta_prior: (e, f) for P(off→on) and (c, d) for P(on→off).
        first_prior: The pooled chain's Beta prior for being active in the first slot.
        learn_beta: Learn the Beta priors.
        gamma_prior: The Gaussian slab's (ε, η).
        learn_gamma: Learn the Gamma priors.
        learn_calibration: Learn a factor on each layer's message variance.
        correction: Hidden units of a learned correction to EP's sites; 0 for none.
        sbl_prior: The "sbl" slab's (a, b, β).
    """

    def __init__(
        self,
        layers: int = 10,
        *,
        linear: str = "gamp",
        slab: str = "gaussian",
        chain: str = "per-user",
        constellation: ConstellationLike = "bpsk",
        damping: float | None = None,
        learn_damping: bool = False,
        tie_damping: bool = False,
        beta_prior: Sequence[float] = (1.0, 1.0, 1.0, 1.0),
        first_prior: Sequence[float] = (1.0, 1.0),
        learn_beta: bool = False,
        gamma_prior: Sequence[float] = (1.0, 1.0),
        learn_gamma: bool = False,
        learn_calibration: bool = False,
        correction: int = 0,
        sbl_prior: Sequence[float] = (1.0, 1e-4, 0.0),
    ) -> None:
        super().__init__()
        self.constellation = Constellation.of(constellation)
        self.config = DetectorConfig(
            layers=layers,
            linear=linear,
            slab=slab,
            chain=chain,
            constellation=self.constellation.spec,
            damping=damping,
            learn_damping=learn_damping,
            tie_damping=tie_damping,
            beta_prior=beta_prior,
            first_prior=first_prior,
            learn_beta=learn_beta,
            gamma_prior=gamma_prior,
            learn_gamma=learn_gamma,
            learn_calibration=learn_calibration,
            correction=correction,
            sbl_prior=sbl_prior,
        )
        self.layers: Sequence[Layer] = nn.ModuleList(_build_layers(self.config))  # type: ignore[assignment]
        self.training_record: dict[str, Any] = {}  # seed, scenario and recipe, once trained

    @property
    def parts(self) -> int:
        """Real numbers per symbol inside the layers."""
        return self.layers[0].slab.parts

    def forward(self, y: Tensor, h: Tensor, noise_var: NoiseVar = None) -> Detection:
        """Detect. Batch axes broadcast; precision and device follow the inputs.

        Args:
            y: [..., N, J] received chips.
            h: [..., N, K] channel.
            noise_var: σ² per complex chip, a number or a tensor of the batch shape. None estimates it.

        Returns:
            A `Detection`, whose `mean`, `variance`, `activity` and `symbols` are [..., K, J].
        """
        inputs = Inputs.of(y, h, noise_var)
        observation = self.observe(inputs)
        return self._read_out(inputs, observation, deque(self.unroll(observation), maxlen=1)[0])

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: NoiseVar = None) -> list[Detection]:
        """Every layer's `Detection`, first to last. Arguments and shapes are those of `forward`."""
        inputs = Inputs.of(y, h, noise_var)
        observation = self.observe(inputs)
        return [self._read_out(inputs, observation, state) for state in self.unroll(observation)]

    def observe(self, inputs: Inputs) -> Observation:
        """Check that the job is sound and fits, and bring it to the layers' form."""
        if inputs.y.device.type == "cpu":
            learning = any(p.requires_grad for p in (*self.parameters(), inputs.y, inputs.h))
            needed = self.working_values(*inputs.sizes, len(inputs.h), learning and torch.is_grad_enabled())
            job = "Detecting {} frames with N={}, K={}, J={}".format(*inputs.sizes)
            require_memory(needed * inputs.y.element_size() / 2, job)
        inputs.require_finite()
        return observe(inputs, self.parts)

    def working_values(
        self, frames: int, chips: int, users: int, slots: int, channels: int, learning: bool
    ) -> int:
        """Roughly how many real numbers a call holds at once. Learning keeps every layer's."""
        points = len(self.constellation.points) if self.config.slab == "constellation" else 0
        per_symbol = 40 + 4 * points * self.parts + 2 * self.config.correction * self.parts
        values = frames * slots * (per_symbol * users + 12 * chips)
        matrix = 2 * chips * self.parts * users
        if self.config.linear == "ep":
            operator = matrix if self.parts * users > 2 * chips else (self.parts * users) ** 2
            solving = frames * slots * operator
            values += 4 * (solving if learning else min(solving, max(MAX_CHUNK_ENTRIES, channels * operator)))
        return values * (self.config.layers if learning else 1) + 3 * channels * matrix

    def start(self, observation: Observation) -> tuple[System, State]:
        """What all layers share, and the state before the first: no estimate, and the priors as beliefs."""
        first, y = self.layers[0], observation.y
        users = observation.matrix.shape[2] // self.parts
        if first.chain is None:
            chain = ChainState(y.new_empty(0), y.new_zeros(users, *y.shape[1:]))
        else:
            chain = first.chain.start(users, y)
        prior = first.slab.start(chain.log_odds)
        state = State(first.linear.start(observation, prior), torch.zeros_like(chain.log_odds), chain, prior)
        return first.linear.prepare(observation, self.parts), state

    def unroll(self, observation: Observation) -> Iterator[State]:
        """The state after each layer."""
        system, state = self.start(observation)
        for layer in self.layers:
            state = layer(system, state)
            yield state

    def _read_out(self, inputs: Inputs, observation: Observation, state: State) -> Detection:
        noise_var = state.message.noise_var
        detection = read_out(observation, state.posterior, noise_var, self.constellation, self.config.slab)
        if not (detection.mean.isfinite().all() and detection.variance.isfinite().all()):
            raise FloatingPointError(OVERFLOW_MESSAGE)
        return detection.map(inputs.unfold)

    def altered(self, **changes: Any) -> "UnrolledDetector":
        """A copy with some arguments changed, such as `layers`, that keeps every learned value it can."""
        other = UnrolledDetector(**{**self.config.record(), **changes})
        if other.config.layers > self.config.layers and self.config.learns_per_layer:
            raise InputError(f"this detector was trained for {self.config.layers} layers and cannot run more")
        own, wanted = self.state_dict(), other.state_dict()
        other.load_state_dict({name: own[name] for name in wanted if name in own}, strict=False)
        other.training_record = self.training_record
        return other.train(self.training)
