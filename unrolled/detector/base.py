"""The base classes of the parts. `state` has the messages' shapes and conventions."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.common.modules import is_our_code
from unrolled.detector.losses import Target, estimate_loss
from unrolled.detector.observation import Observation, as_complex
from unrolled.detector.state import ChainState, Decision, Fit, Message, Posterior, State
from unrolled.earlier import keep_former_hooks
from unrolled.link.prior import Prior
from unrolled.link.transmit.constellation import Constellation, ConstellationLike

MAX_LOGGED = 32  # a larger parameter is a matrix of weights, which no chart of scalars helps to read


class Job(NamedTuple):
    """The size of one call, from which a part's `working_values` says how much memory it needs.

    Args:
        frames: F.
        chips: N.
        users: K.
        slots: J.
        channels: G, the distinct matrices H.
        parts: D, the real numbers in a symbol.
        learning: Whether gradients are kept.
        antennas: M where the channel is unknown, and else 0.

    Example:
        >>> from unrolled import parts
        >>> job = parts.Job(frames=100, chips=30, users=20, slots=6, channels=100, parts=2, learning=False)
        >>> parts.ExpectationPropagation().working_values(job) > parts.Gamp().working_values(job)
        True
    """

    frames: int
    chips: int
    users: int
    slots: int
    channels: int
    parts: int
    learning: bool
    antennas: int = 0


def small_parameters(module: nn.Module) -> dict[str, float]:
    return {
        name if parameter.numel() == 1 else f"{name}_{position}": value
        for name, parameter in module.named_parameters()
        if parameter.numel() <= MAX_LOGGED and not parameter.is_complex()
        for position, value in enumerate(parameter.flatten().tolist())
    }


def _is_network_layer(module: nn.Module) -> bool:
    """Whether it is one of PyTorch's layers with weights, such as `Linear` or `GRU`."""
    is_container = isinstance(module, nn.ParameterList | nn.ParameterDict)
    return type(module).__module__.startswith("torch.nn") and bool(module._parameters) and not is_container


class Detector(nn.Module):
    """A stack, or a baseline that is called and read like one."""

    constellation: Constellation

    def altered(self, *, constellation: ConstellationLike) -> Self:
        """A copy that decides on other points."""
        other = deepcopy(self)
        other.constellation = Constellation.of(constellation)
        return other


class Part(nn.Module):
    """The base of every part of a layer, with what each may override.

    Attributes:
        rate_setting: The optimizer setting that gives its parameters their learning rate.

    Example:
        >>> from unrolled import parts
        >>> class Scaled(parts.GaussianSlab):
        ...     rate_setting = "damping_rate"
        >>> isinstance(Scaled(), parts.Part), Scaled().learned_values()
        (True, {'epsilon': 1.0, 'eta': 1.0})
    """

    rate_setting = "prior_rate"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_our_code(cls):
            keep_former_hooks(cls)

    def working_values(self, job: Job) -> int:
        """Roughly how many real numbers one layer of it holds, beyond a few dozen for each symbol."""
        return 0

    def learned_values(self) -> dict[str, float]:
        """What TensorBoard charts. By default each entry of its small parameters."""
        return small_parameters(self)


class LinearStage(Part):
    """The base of linear stages, which give each symbol a Gaussian message from y and the others' posteriors.

    Write `forward`. It gets the `system`, which is by default the `Observation`, the `Message` that it
    returned in the layer before, and that layer's `Posterior`. Each layer has its own copy of the stage.

    Attributes:
        estimates_noise: Whether `forward` updates `noise_var` where `observation.noise_is_known` is false.
            If not, the detector refuses a call without σ².
        takes_antennas: Whether it handles D = 2M parts that share a variance. If not, a receiver gives it
            the antennas as more slots.
        takes_slot_codes: Whether it handles `observation.by_slot`.
        takes_likelihood: Whether it uses `observation.score` where a call has given `noise`.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> class MatchedFilter(parts.LinearStage):
        ...     def forward(self, system, last, posterior):
        ...         residual = system.y - parts.multiply(system.matrix, posterior.mean)
        ...         step = parts.multiply(system.matrix.mT, residual).view_as(posterior.mean)
        ...         return last._replace(q=posterior.mean + 0.1 * step)
        >>> frames = unrolled.Scenario().draw(2)
        >>> unrolled.UnrolledDetector(linear=MatchedFilter())(*frames[:3]).symbols.shape
        torch.Size([2, 20, 6])
    """

    rate_setting = "damping_rate"
    estimates_noise = False
    takes_antennas = takes_slot_codes = takes_likelihood = False

    def prepare(self, observation: Observation, parts: int) -> Any:
        """What `forward` gets as `system`. The first layer's stage makes it once, for all layers."""
        return observation

    def start(self, observation: Observation, prior: Posterior) -> Message:
        """The `last` of the first layer: the prior's moments, and a residual of zeros [2N, J, F]."""
        variance = prior.variance.mean(0, keepdim=True)
        residual = torch.zeros_like(observation.y)
        return Message(prior.mean, variance, prior.mean, variance, residual, observation.noise_var)

    def forward(self, system: Any, last: Message, posterior: Posterior) -> Message:
        """The new message, with q [D, K, J, F] and v_q [D or 1, K, J, F], from the last layer's."""
        raise NotImplementedError(f"{type(self).__name__} needs forward(system, last, posterior)")

    def shared(self) -> Sequence[nn.Module | nn.Parameter]:
        """The modules and parameters of this part that all layers share.

        Each layer has its own of the rest.
        """
        return ()

    def for_next_layer(self) -> Self:
        """A copy, apart from what is `shared`."""
        return deepcopy(self, {id(member): member for member in self.shared()})


def posterior_log_odds(evidence: Tensor, prior_log_odds: Tensor) -> Tensor:
    """Eq. (25): B = π←·temp/(π←·temp + 1 − π←), as log odds."""
    return evidence + prior_log_odds


def mixed_with_silence(mean: Tensor, variance: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor]:
    """Eq. (28): b̂ = B·μ̂ and v_b = B·(ϑ + (1 − B)·|μ̂|²), which is the paper's without its subtraction."""
    columns = mean.shape[1] // len(log_odds)  # of the matrix, for each user
    log_odds = log_odds[None] if columns == 1 else log_odds.tile(1, columns, 1, 1)
    on, off = torch.sigmoid(log_odds), torch.sigmoid(-log_odds)
    energy, parts = mean * mean, len(mean) // len(variance)  # which share a variance
    if parts > 1:
        energy = energy.sum(0, keepdim=True)
    return on * mean, on * variance.add(off * energy, alpha=1 / parts)


class Slab(Part):
    """The base of slabs, or denoisers: the prior on what an active user sends.

    Write `fit`. It gets a `Message` and the `beliefs` that it returned in the layer before, and returns a
    `Fit`. All layers share one slab.

    Attributes:
        parts: D: 2, or 1 for a slab on the real line.
        has_silence: Whether it models activity. A slab that does not gets no chain.
        knows_channel: False for a receiver's slab.
        constellation: The points that it relies on, or None if it serves any.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> class AlwaysOne(parts.Slab):
        ...     parts = 1
        ...
        ...     def fit(self, message, beliefs):
        ...         q, v_q = message.q, message.v_q
        ...         return parts.Fit(((q - 0.5) / v_q)[0], torch.ones_like(q), torch.zeros_like(q), beliefs)
        >>> frames = unrolled.Scenario(modulation=[1], snr_db=20).draw(2)
        >>> detector = unrolled.UnrolledDetector(linear="ep", slab=AlwaysOne(), constellation=[1])
        >>> torch.equal(detector(*frames[:3]).symbols, frames.symbols)
        True
    """

    parts = 2
    has_silence = knows_channel = True
    constellation: Constellation | None = None

    def start(self, log_odds: Tensor) -> Posterior:
        """The moments before any message, from the log odds of activity [K, J, F]. By default unit energy."""
        return self.zero_mean(log_odds.sigmoid()[None] / self.parts, log_odds, log_odds.new_empty(0))

    def zero_mean(self, variance: Tensor, log_odds: Tensor, beliefs: Any) -> Posterior:
        """A posterior with this variance [D or 1, K, J, F] around 0, as `start` returns it."""
        return Posterior(log_odds.new_zeros(self.parts, *log_odds.shape), variance, log_odds, beliefs)

    def start_with_llrs(self, start: Posterior, bit_llrs: Tensor) -> Posterior:
        """The first moments, for a call that comes with a decoder's LLRs [log₂Q, K, J, F]."""
        raise InputError(f"{type(self).__name__} takes no prior_llr; the constellation and joint slabs do")

    def with_llrs(self, posterior: Posterior, bit_llrs: Tensor) -> Posterior:
        """The same moments, with beliefs that give the next `fit` a decoder's new LLRs [log₂Q, K, J, F]."""
        raise InputError(f"{type(self).__name__} takes no decoder; the constellation and joint slabs do")

    def alternative_llrs(self, posterior: Posterior, attempt: int) -> Tensor | None:
        """Other LLRs [log₂Q, K, J, F] for a `Packet`'s decoder to try, if its own may all be wrong."""
        return None

    def fit(self, message: Message, beliefs: Any) -> Fit:
        """The evidence [K, J, F] and the moments [D, K, J, F] if active. `beliefs` are the last layer's."""
        raise NotImplementedError(f"{type(self).__name__} needs fit(message, beliefs)")

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        """The moments [D, K, J, F], given π← as log odds [K, J, F]. By default just `mix`."""
        return self.mix(fit, prior_log_odds)

    def mix(self, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        """Mix the fit with silence, given π← as log odds [K, J, F]."""
        log_odds = posterior_log_odds(fit.evidence, prior_log_odds)
        return Posterior(*mixed_with_silence(fit.mean, fit.variance, log_odds), log_odds, fit.beliefs)

    def read_out(self, posterior: Posterior, constellation: Constellation) -> Decision:
        """Decide, [K, J, F]. By default on whichever of silence and the points is nearest to the mean."""
        indices = constellation.nearest(as_complex(posterior.mean))
        activity = posterior.log_odds.sigmoid() if self.has_silence else (indices > 0).to(posterior.mean)
        return Decision(indices, activity)

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        """One layer's training loss, a scalar. By default the mean's squared error and a smooth SER."""
        return estimate_loss(posterior.mean, target)


class Chain(Part):
    """The base of chains, which say what a user's other slots imply about its activity in each one.

    Write `forward`. It gets the slab's `evidence` as log odds [K, J, F], and the `ChainState` that it
    returned in the layer before. A slot's own evidence must stay out of that slot's result, since the slab
    adds it again. All layers share one chain.

    Attributes:
        filters_beliefs: Whether a `Stream` gives it the past slots' posteriors, and not their evidence alone.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> class Neighbours(parts.Chain):
        ...     def forward(self, evidence, last):
        ...         leaning = torch.nn.functional.pad(evidence.tanh(), (0, 0, 1, 1))
        ...         return last._replace(log_odds=leaning[:, :-2] + leaning[:, 2:])
        >>> parts.check(Neighbours())
        >>> detector = unrolled.load("ep-bpsk").altered(chain=Neighbours())
    """

    rate_setting = "correction_rate"
    filters_beliefs = False

    def learned_values(self) -> dict[str, float]:
        """What TensorBoard charts. By default each small parameter, and one size for a network's weights."""
        layers = {name: module for name, module in self.named_modules() if _is_network_layer(module)}
        values = {
            name: value
            for name, value in small_parameters(self).items()
            if name.rpartition(".")[0] not in layers
        }
        weights = [weight.detach().flatten() for layer in layers.values() for weight in layer.parameters()]
        if weights:
            values["network_rms"] = torch.cat(weights).abs().square().mean().sqrt().item()
        return values

    def start(self, users: int, like: Tensor) -> ChainState:
        """The state before any evidence, for `like` [..., J, F]. By default even odds and no beliefs."""
        return even_odds(users, like)

    def with_prior(self, start: ChainState, prior: Prior) -> ChainState:
        """The first state, for a call that comes with a `Prior`."""
        raise InputError(f"{type(self).__name__} takes no prior")

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        """Turn π→ into π←, both as log odds [K, J, F]. A slot's own evidence stays out of its result."""
        raise NotImplementedError(f"{type(self).__name__} needs forward(evidence, last)")

    def predict(self, past: Tensor, start: ChainState, memory: Any) -> tuple[Tensor, Any]:
        """For a `Stream`: π← [K, 1, F] of the slot after the evidence `past` [K, J, F], and a memory.

        `start` is the first state for J + 1 slots. `memory` is what this method returned one slot earlier, or
        None. By default `forward` runs over all these slots, so override it only to save time.
        """
        return self(nn.functional.pad(past, (0, 0, 0, 1)), start).log_odds[:, -1:], None


class LastStage(Part):
    """The base of last stages, which refine the last layer's `State` once, before it is read out.

    Write `forward`. It gets the `Observation`, that state, and the layers' slab and chain.

    Attributes:
        takes_likelihood: Whether it holds where a call has given `noise`.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> class Shrink(parts.LastStage):
        ...     def forward(self, observation, state, slab, chain):
        ...         return state._replace(posterior=state.posterior._replace(mean=0.9 * state.posterior.mean))
        >>> frames = unrolled.Scenario().draw(2)
        >>> unrolled.UnrolledDetector(last=Shrink())(*frames[:3]).mean.shape
        torch.Size([2, 20, 6])
    """

    takes_likelihood = False

    def require_slab(self, slab: Slab) -> None:
        """Refuse a slab that it cannot work with."""

    def forward(self, observation: Observation, state: State, slab: Slab, chain: Chain | None) -> State:
        """A state like `state`, with the posterior [D, K, J, F] that the slab is to read out."""
        raise NotImplementedError(f"{type(self).__name__} needs forward(observation, state, slab, chain)")


def even_odds(users: int, like: Tensor) -> ChainState:
    return ChainState(like.new_empty(0), like.new_zeros(users, *like.shape[-2:]))
