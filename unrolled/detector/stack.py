"""The detector: a stack of layers."""

import inspect
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, as_numbers, require_count, require_known
from unrolled.common.chunks import frames_that_fit
from unrolled.common.copying import copied
from unrolled.common.memory import require_memory
from unrolled.common.tensors import without_autocast
from unrolled.detector import rebuilding, summary
from unrolled.detector.assembly import DetectorConfig, build_layers, choose_parts
from unrolled.detector.base import Chain, Detector, Job, LastStage, LinearStage, Part, Slab, even_odds
from unrolled.detector.chains.fitting import fit_prior
from unrolled.detector.feedback import Decoder, Feedback, layers_without_feedback
from unrolled.detector.inputs import Inputs, NoiseVar, require_all
from unrolled.detector.layer import Layer
from unrolled.detector.observation import Observation, observe
from unrolled.detector.readout.detection import Detection, of_symbols, read_out
from unrolled.detector.state import ChainState, Posterior, State
from unrolled.link.prior import Prior
from unrolled.link.side_information import KNOWN, SideInformation
from unrolled.link.simulation.noise import Likelihood
from unrolled.link.transmit.constellation import Constellation, ConstellationLike

OVERFLOW_MESSAGE = "the detector overflowed: check the scale of y against h, and its weights"
USE_CHUNKS = "unrolled.accelerate(detector) works through the frames in chunks"
KEEPS_THE_GRAPH = (
    "Most of that is the graph for gradients: unless you are training, call the detector under "
    "torch.no_grad(), or use unrolled.accelerate(detector)"
)


def require_no_overflow(*results: Tensor) -> None:
    require_all(
        torch.stack([values.isfinite().all() for values in results]), OVERFLOW_MESSAGE, FloatingPointError
    )


class UnrolledDetector(Detector):
    """Recovers B from Y = HB + W by a fixed number of message-passing layers.

    With the defaults it is GAMP-BG-MC (Song et al., arXiv:2401.14611) and has nothing to train. Learned
    values are shared across users and slots, so one detector runs at any K, N and J. The base classes are in
    `unrolled.parts`. The arguments from `damping` on are settings of the parts that are given by name.

    Args:
        layers: The number of iterations.
        linear: The linear stage: "gamp", "ep", "vamp", a receiver's "pooled-ep", or a `LinearStage`, which
            each layer gets a copy of. The rivals' are "cespedes", "oamp-net" and "gepnet".
        slab: The prior on an active symbol: "gaussian", "constellation", the baselines' "sbl", or a `Slab`.
        chain: The Markov chain, with Beta beliefs "per-user" or "pooled" over a frame's users. "independent"
            for none, "duration" or "network" for other traffic, or a `Chain`.
        last: A stage after the layers: "list" for list search, "caution" to calibrate EP's
            probabilities, or a `LastStage`.
        layer: `Layer` or a subclass, which is built for each layer from its three parts.
        constellation: "bpsk", "qpsk", "16qam", "64qam" or points, [Q]. By default the slab's, or BPSK.
        damping: The step from old to new messages, in (0, 2). By default 1, 0.6 for EP, 0.8 for VAMP.
        learn_damping: Learn the steps, for each layer.
        tie_damping: Use one set of steps for all layers.
        beta_prior: (e, f) for P(off→on) and (c, d) for P(on→off).
        first_prior: The pooled chain's Beta prior for being active in the first slot, and the independent
            one's for any slot.
        learn_beta: Learn the Beta priors.
        gamma_prior: The Gaussian slab's (ε, η).
        learn_gamma: Learn the Gamma priors, or a receiver's `gain_prior`.
        learn_calibration: Learn a factor on each layer's message variance.
        correction: Hidden units of a learned correction to EP's sites; 0 for none.
        sbl_prior: The "sbl" slab's (a, b, β).
        list_size: The answers that list search keeps for each slot.
        gain_prior: For `UnrolledReceiver`'s slabs: a guess at the standard deviation of unknown gains in dB,
            and how many users it is worth.
        damping_power: What EP damps: from 1 for a site's mean and variance, which None does too, to −1 for
            its natural parameters. With `learn_damping`, each layer learns its own.
        watch_fit: EP's `correction` also sees how well each slot's estimate explains y, and has a bias for
            each layer. So it can learn to leave a wrong answer.
        ages: For how many slots of a state the "duration" chain's chance of a switch may differ.
        chain_users: K, for a "duration" or "network" chain in which each user has values of its own.

    Example:
        >>> import torch
        >>> import unrolled
        >>> detector = unrolled.UnrolledDetector(layers=10, learn_beta=True, learn_gamma=True)
        >>> frames = unrolled.Scenario().draw(4)
        >>> out = detector(frames.y, frames.h, frames.noise_var)
        >>> out.symbols.shape, out.mean.requires_grad
        (torch.Size([4, 20, 6]), True)
    """

    knows_channel = True
    link_kind: Any = KNOWN
    _is_stack_class = True  # looked up on the class itself, so that no user's subclass has it

    def __init__(
        self,
        layers: int = 10,
        *,
        linear: str | LinearStage = "gamp",
        slab: str | Slab = "gaussian",
        chain: str | Chain = "per-user",
        last: str | LastStage | None = None,
        layer: Callable[..., Layer] = Layer,
        constellation: ConstellationLike | None = None,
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
        list_size: int = 16,
        gain_prior: Sequence[float] = (6.0, 2.0),
        damping_power: float | None = None,
        watch_fit: bool = False,
        ages: int | None = None,
        chain_users: int | None = None,
    ) -> None:
        super().__init__()
        require_count("layers", layers)
        arguments = {name: value for name, value in locals().items() if name in _DEFAULTS and name != "layer"}
        arguments |= {name: as_numbers(name, arguments[name], len(_DEFAULTS[name])) for name in _PRIORS}
        arguments["layers"] = int(layers)
        parts, record = choose_parts(arguments, _DEFAULTS)
        if parts["slab"].knows_channel != self.knows_channel:
            kind = "UnrolledReceiver" if self.knows_channel else "UnrolledDetector"
            raise InputError(f"the slab {record['slab']} belongs in an {kind}")
        self.config, self.constellation = DetectorConfig(**record), Constellation.of(record["constellation"])
        built = build_layers(layers, layer, self._adapted(parts["linear"]), parts["slab"], parts["chain"])
        self.layers: Sequence[Layer] = nn.ModuleList(built)  # type: ignore[assignment]
        self.last: LastStage | None = parts["last"]
        self._layer = layer
        self.training_record: dict[str, Any] = {}  # seed, scenario and recipe, once trained

    def forward(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: NoiseVar = None,
        *,
        prior: Prior | None = None,
        prior_llr: Tensor | None = None,
        decoder: Decoder | None = None,
        noise: Likelihood | None = None,
    ) -> Detection:
        """Detect who sent what.

        It takes tensors or arrays, dense or sparse, and their batch axes broadcast. Precision and device
        follow the inputs, also under autocast. Real input is read as complex, so for a purely real model give
        twice its noise variance. Unless you are training, call it under `torch.no_grad()`.

        Args:
            y: [..., N, J] received chips.
            h: [..., N, K] channel.
            noise_var: σ² per complex chip, a number or a tensor of the batch shape. None estimates it.
            prior: What is known of the users' activity.
            prior_llr: [..., K, J, log₂Q] a decoder's log P(1)/P(0) of each bit. `llr` then leaves it out.
            decoder: Runs between the layers: a `Packet`, or any function from the LLRs [..., K, J·log₂Q] to
                extrinsic ones. With a `Packet`, the result also has `bits` and `crc_passed`.
            noise: The likelihood, if the noise is not Gaussian: an `Adc`, a `MixtureNoise`, or your own.

        Returns:
            A `Detection`, whose `mean`, `variance`, `activity` and `symbols` are [..., K, J].

        Raises:
            ValueError: For wrong shapes, NaN or infinity, and a `noise_var` that is not positive.
        """
        inputs = self.inputs(y, h, noise_var, prior=prior, prior_llr=prior_llr, decoder=decoder, noise=noise)
        with without_autocast(inputs.y.device):
            observation = self.observe(inputs)
            feedback = None if decoder is None else Feedback(inputs)
            last_two: deque[State] = deque(maxlen=2)
            for state in self.unroll(observation, feedback):  # from the start through each layer in turn
                last_two.append(state)
            return self._read_out(inputs, observation, last_two, feedback).map(inputs.unfold)

    def inputs(self, y: Any, h: Any, noise_var: Any = None, **side_information: Any) -> Inputs:
        """`forward`'s arguments, checked, with their batch axes folded into one."""
        if not side_information.keys() <= {"prior", "prior_llr", "decoder", "noise"}:  # a compiler traces it
            require_known("the detector", UnrolledDetector.forward, side_information)
        return Inputs.of(y, h, noise_var, SideInformation(**side_information))

    def observe(self, inputs: Inputs) -> Observation:
        """The inputs in the layers' real-valued form."""
        self._require_feasible(inputs)
        return observe(inputs, self.parts)

    def start(self, observation: Observation) -> tuple[Any, State]:
        """What all layers share, and the state before the first: no estimate, and the priors as beliefs."""
        chain = self._start_chain(observation, users=observation.matrix.shape[2] // self.parts)
        return self._start_from(observation, chain, self.layers[0].slab.start(chain.log_odds))

    def unroll(self, observation: Observation, feedback: Feedback | None = None) -> Iterator[State]:
        """The state after each layer."""
        system, state = self.start(observation)
        for done, layer in enumerate(self.layers):
            if feedback and done >= layers_without_feedback(len(self.layers)):
                decision = layer.slab.read_out(state.posterior, self.constellation)
                state = state._replace(posterior=feedback.feed_back(layer.slab, state.posterior, decision))
            state = layer(system, state)
            yield state

    def finish(self, observation: Observation, state: State) -> State:
        """A layer's state after the last stage, if there is one."""
        layer = self.layers[-1]
        return state if self.last is None else self.last(observation, state, layer.slab, layer.chain)

    def layer_outputs(
        self, y: Tensor, h: Tensor, noise_var: NoiseVar = None, **side_information: Any
    ) -> list[Detection]:
        """Every layer's `Detection`, first to last. Arguments and shapes are those of `forward`."""
        return self._layer_outputs(self.inputs(y, h, noise_var, **side_information))

    # The steps of starting and of reading out

    def _start_chain(self, observation: Observation, users: int) -> ChainState:
        chain, prior = self.layers[0].chain, observation.prior
        if chain is None:
            if prior is not None:
                raise InputError("this detector has no chain, so it takes no prior")
            return even_odds(users, observation.y)
        state = chain.start(users, observation.y)
        return state if prior is None else chain.with_prior(state, prior)

    def _start_from(self, observation: Observation, chain: ChainState, prior: Posterior) -> tuple[Any, State]:
        first = self.layers[0]
        if observation.prior_llr is not None:
            prior = first.slab.start_with_llrs(prior, observation.prior_llr)
        message, no_evidence = first.linear.start(observation, prior), torch.zeros_like(chain.log_odds)
        return first.linear.prepare(observation, self.parts), State(message, no_evidence, chain, prior)

    def _read_out(
        self, inputs: Inputs, observation: Observation, last_two: Sequence[State], feedback: Feedback | None
    ) -> Detection:
        """The result of the last state, with one axis of frames. The state before shows if it has settled."""
        if observation.samples is not None and not observation.samples.status:
            raise InputError(f"{type(self.layers[0].linear).__name__} ignores the call's noise")
        state = self.finish(observation, last_two[-1])
        # A last stage decides afresh, so it does not matter whether the layers had converged.
        earlier = last_two[0].posterior if self.last is None else state.posterior
        judged = observation.as_gaussian(state.posterior.mean, state.message.noise_var)
        detection = self._decide(judged, state, earlier)
        require_no_overflow(detection.mean, detection.variance, detection.activity)
        return feedback.with_packets(detection, self.constellation) if feedback else detection

    def _decide(self, observation: Observation, state: State, earlier: Posterior) -> Detection:
        decision = self.layers[-1].slab.read_out(state.posterior, self.constellation)
        readout = of_symbols(observation, state.posterior, decision, self.constellation)
        return read_out(observation, state.posterior, state.message.noise_var, readout, earlier)

    def _layer_outputs(self, inputs: Inputs) -> list[Detection]:
        with without_autocast(inputs.y.device):
            observation = self.observe(inputs)
            feedback = None if inputs.side.decoder is None else Feedback(inputs)
            last_two: deque[State] = deque(maxlen=2)
            outputs = []
            for state in self.unroll(observation, feedback):
                last_two.append(state)
                outputs.append(self._read_out(inputs, observation, last_two, feedback).map(inputs.unfold))
            return outputs

    # Whether a call can run, and in how much memory

    def _require_feasible(self, inputs: Inputs) -> None:
        if inputs.y.is_cpu and not torch.compiler.is_compiling():  # other devices have errors of their own
            tracked = *self.parameters(), inputs.y, inputs.h
            learning = torch.is_grad_enabled() and any(values.requires_grad for values in tracked)
            needed = self._values_held(self._job(inputs, learning)) * inputs.y.element_size() / 2
            job = "Detecting {} frames with N={}, K={}, J={}".format(*inputs.sizes)
            require_memory(needed, job, KEEPS_THE_GRAPH if learning else USE_CHUNKS)
        if inputs.noise_var is None and not any(getattr(m, "estimates_noise", False) for m in self.modules()):
            stage = type(self.layers[0].linear).__name__
            raise InputError(f"{stage} needs noise_var: it does not estimate it")
        if inputs.side.noise is not None and (part := self._assumes_gaussian_noise) is not None:
            raise InputError(
                f"{type(part).__name__} assumes Gaussian noise, so it takes no noise. "
                "The ep, mimo and gamp detectors do, and so do the shipped receivers"
            )
        inputs.require_finite()

    @property
    def _assumes_gaussian_noise(self) -> Part | None:
        """The part that takes no likelihood, if any."""
        stages = self.layers[0].linear, self.last
        return next((stage for stage in stages if stage is not None and not stage.takes_likelihood), None)

    def _job(self, inputs: Inputs, learning: bool) -> Job:
        return Job(*inputs.sizes, len(inputs.h), self.parts, learning)

    def _values_held(self, job: Job) -> int:
        values = job.frames * job.slots * (40 * job.users + 12 * job.chips)
        values += sum(part.working_values(job) for part in self.layers[0].modules() if isinstance(part, Part))
        if job.learning:
            values *= len(self.layers)
        if self.last is not None:
            values += self.last.working_values(job)
        return int(values + 6 * job.channels * job.chips * self.parts * job.users)

    def working_values(
        self,
        frames: int,
        chips: int,
        users: int,
        slots: int,
        channels: int,
        learning: bool,
        antennas: int = 0,
    ) -> int:
        """Roughly how many real numbers a call holds at once. Learning keeps every layer's."""
        return self._values_held(Job(frames, chips, users, slots, channels, self.parts, learning, antennas))

    def _frames_at_once(self, inputs: Inputs) -> int:
        """How many of these frames make a chunk of bounded memory, without gradients."""
        one_frame = self._job(inputs, learning=False)._replace(frames=1, channels=int(len(inputs.h) > 1))
        return frames_that_fit(self._values_held(one_frame), inputs.y.device)

    # The stack as a whole

    @property
    def parts(self) -> int:
        """Real numbers per symbol inside the layers."""
        return self.layers[0].slab.parts

    @property
    def learns_per_layer(self) -> bool:
        """Whether a layer has learned values of its own, so that the detector cannot run deeper."""
        last = self.layers[-1]
        lent = [*last.linear.for_next_layer().parameters(), *last.slab.parameters()]
        lent += [parameter for part in (last.chain, self.last) if part for parameter in part.parameters()]
        return not set(self.parameters()) <= set(lent)

    def learned_values(self) -> dict[str, float]:
        """The values that the parts use now, under the names that TensorBoard gives them.

        Returns:
            Each layer's own, such as "damping_mean/layer_01", and those that all layers share, such as
            "priors/e". The Beta priors are e, f, c and d, and the Gamma prior is epsilon and eta.

        Example:
            >>> import unrolled
            >>> unrolled.UnrolledDetector(beta_prior=(1, 9, 2, 8)).learned_values()["priors/f"]
            9.0
        """
        return summary.learned_values(self)

    def extra_repr(self) -> str:
        """What `print` shows above the layers: the settings and the learned values."""
        return summary.described(self)

    def _adapted(self, stage: LinearStage) -> LinearStage:
        """The linear stage as this stack's layers run it."""
        return stage

    def _fit_prior(self, y: Any, h: Any, noise_var: Any, per_user: bool, **side_information: Any) -> Prior:
        """What `Prior.fit` does."""
        return fit_prior(copied(self).eval(), self.inputs(y, h, noise_var, **side_information), per_user)

    def resize(self, layers: int) -> None:
        """Drop the layers beyond this many, or repeat the last one, in place."""
        rebuilding.resize(self, layers)

    def at_depth(self, layers: int) -> Self:
        """A copy with this many layers, also more than it was trained for.

        The added layers take the analytic steps. They come before the last one, which training has made
        a read-out.
        """
        return rebuilding.rebuilt(self, {"layers": layers}, may_outgrow=True)

    def altered(self, **changes: Any) -> Self:
        """A copy with some arguments changed, such as `layers`, that keeps every learned value it can."""
        return rebuilding.rebuilt(self, changes)

    def take_weights(self, source: nn.Module) -> Self:
        """Copy all learned values of another stack, such as `load("ep-bpsk")`, into this one, and return it.

        A stage here may be a subclass of the source's, or a `Refinement` around it. What it adds is kept.
        A chain, a slab or a last stage of your own keeps its values, and the source's are left out.
        """
        rebuilding.take_weights(self, source)
        return self


_DEFAULTS = {
    name: list(argument.default) if isinstance(argument.default, tuple) else argument.default
    for name, argument in inspect.signature(UnrolledDetector).parameters.items()
}
_PRIORS = [name for name, default in _DEFAULTS.items() if isinstance(default, list)]
