"""Receiving slot by slot, with a memory of the slots so far."""

from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.copying import copied
from unrolled.common.modules import unwrapped
from unrolled.common.tensors import as_booleans
from unrolled.detector.base import Chain
from unrolled.detector.readout.detection import Detection
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import ChainState
from unrolled.link.prior import Prior
from unrolled.link.side_information import DATA

MEMORY = 96  # slots
CERTAIN = 15.0  # the most evidence that a past slot holds, so that a wrong one can be overruled


class Continued(Chain):
    """Runs a chain over the evidence of the `past` slots and of the new ones, and answers for the new."""

    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self.chain = chain
        self.past = self.latest = torch.empty(0)  # evidence, [K, slots, F]

    def _predicted(self, whole: ChainState, slots: int) -> ChainState:
        """What the past alone says of the new slots. The chain's own state travels as `known`."""
        whole = self.chain(torch.nn.functional.pad(self.past, (0, 0, 0, slots)), whole)
        return ChainState(self.past.new_empty(0), whole.log_odds[:, -slots:], whole)

    def _start(self, users: int, slots: int) -> ChainState:
        return self.chain.start(users, self.past.new_empty(MEMORY + slots, self.past.shape[2]))

    def start(self, users: int, like: Tensor) -> ChainState:
        self.past = self.past.to(like)
        return self._predicted(self._start(users, like.shape[-2]), like.shape[-2])

    def with_prior(self, start: ChainState, prior: Prior) -> ChainState:
        users, slots, _ = start.log_odds.shape
        return self._predicted(self.chain.with_prior(self._start(users, slots), prior), slots)

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        if evidence.shape[1] > 1:  # for one slot the prediction stands, as its own evidence is no part of it
            whole = self.chain(torch.cat([self.past, evidence], dim=1), last.known)
            last = ChainState(last.beliefs, whole.log_odds[:, MEMORY:], whole)
        self.latest = evidence
        if self.chain.filters_beliefs:  # what it has predicted then counts as evidence too
            self.latest = evidence + last.log_odds - self.chain.start(len(evidence), evidence).log_odds
        return last


class Stream:
    """A detector or a receiver that is given one slot or block after the other, and needs no later one.

    It remembers its own evidence about the last 96 slots, from which its chain predicts the next. So its time
    and memory for a slot do not grow. It keeps no gradients, and runs a copy of the weights as they are now.

    Args:
        receiver: An `UnrolledDetector`, or an `UnrolledReceiver` for pilots, with any chain.
        history: Booleans [K, J]: who was active just before the first slot. By default that is unknown.

    Example:
        >>> import unrolled
        >>> frames = unrolled.FadingScenario(users=40, chips=16, slots=3).draw(1)
        >>> stream = unrolled.Stream(unrolled.load("pilot-analytic"))
        >>> for y in frames.y.split(1, dim=-1):
        ...     out = stream(y, frames.codes, frames.noise_var, frames.gains)
        >>> out.activity.shape
        torch.Size([1, 40, 1])
    """

    def __init__(self, receiver: UnrolledDetector, history: Any = None) -> None:
        receiver = unwrapped(receiver)
        if not isinstance(receiver, UnrolledDetector) or (chain := receiver.layers[0].chain) is None:
            raise InputError("a Stream needs an UnrolledDetector or an UnrolledReceiver that has a chain")
        if receiver.link_kind == DATA:
            raise InputError(
                "a receiver for data needs a whole frame with its pilot, so it cannot be a Stream"
            )
        self._receiver, self._chain = copied(receiver).eval(), Continued(copied(chain).eval())
        for layer in self._receiver.layers:
            layer.chain = self._chain
        self._history: Tensor | None = None  # as evidence, [K, MEMORY]
        self._past: Tensor | None = None  # likewise, [..., K, MEMORY]
        if history is not None:
            active = as_booleans("history", history, (2,), "[K, J]")
            evidence = CERTAIN * (2 * active[:, -MEMORY:].float() - 1)
            self._history = torch.nn.functional.pad(evidence, (MEMORY - evidence.shape[1], 0))

    def _past_for(self, batch_shape: tuple[int, ...], users: int) -> Tensor:
        """The evidence so far, [..., K, MEMORY]."""
        if self._past is None:
            history = torch.zeros(users, MEMORY) if self._history is None else self._history
            if len(history) != users:
                raise InputError(f"the history has {len(history)} users, but the link has {users}")
            return history.expand(*batch_shape, -1, -1)
        if self._past.shape[:-1] != (*batch_shape, users):
            raise InputError(
                f"this stream has had the batch axes and users {list(self._past.shape[:-1])}, "
                f"and now gets {[*batch_shape, users]}"
            )
        return self._past

    @torch.no_grad()
    def __call__(
        self, y: Any, matrix: Any, noise_var: Any = None, gains: Any = None, **side: Any
    ) -> Detection:
        """Receive the next slots, one or more. Batch axes are separate streams.

        Args:
            y: [..., N, J], or for a receiver [..., M, N, J].
            matrix: H or the codes, [..., N, K].
            noise_var: σ² per complex chip. None estimates it from these slots alone.
            gains: For a receiver: the users' mean powers, [..., K]. None estimates them likewise.
            side: Other keyword arguments of the receiver's call, such as `prior`.

        Returns:
            The `Detection` of these slots.
        """
        if side.get("antenna_gains") is not None:
            raise InputError("a Stream takes no antenna_gains")
        side |= {} if gains is None else {"gains": gains}
        inputs = self._receiver.inputs(y, matrix, noise_var, **side)
        past = self._past_for(inputs.batch_shape, users=inputs.matrices.shape[-1])
        self._chain.past = inputs.fold(past, past.shape[-2:]).permute(1, 2, 0)
        detection = self._receiver(y, matrix, noise_var, **side)
        latest = self._chain.latest.clamp(-CERTAIN, CERTAIN)
        self._past = inputs.unfold(torch.cat([self._chain.past, latest], dim=1)[:, -MEMORY:].permute(2, 0, 1))
        return detection
