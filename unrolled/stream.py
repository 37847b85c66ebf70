"""Receiving slot by slot, with a memory of the slots so far."""

from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_count
from unrolled.common.chunks import in_chunks
from unrolled.common.copying import copied
from unrolled.common.modules import Wrapper, unwrapped
from unrolled.common.tensors import as_booleans
from unrolled.detector.base import Chain
from unrolled.detector.inputs import Inputs
from unrolled.detector.readout.detection import Detection, joined_in_time
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import ChainState
from unrolled.link.prior import Prior
from unrolled.link.side_information import DATA

MEMORY = 96  # slots
CERTAIN = 15.0  # the most evidence that a past slot holds, so that a wrong one can be overruled


class Continued(Chain):
    """Runs a chain over the evidence of the past slots and of the new ones, and answers for the new.

    The past travels as its state's `beliefs`, and the chain's own state as `known`.
    """

    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self.chain = chain
        # A subclass that changes `forward` alone must not predict as its base class does.
        newest = next(kind for kind in type(chain).__mro__ if {"forward", "predict"} & vars(kind).keys())
        self.predict_next = vars(newest).get("predict", Chain.predict)
        self.past = self.latest = torch.empty(0)  # evidence, [K, slots, F]
        self.prior: Prior | None = None
        self.memory: Any = None  # what `chain.predict` left one slot earlier
        self.next_memory: Any = None

    def start(self, users: int, like: Tensor) -> ChainState:
        """What the past alone says of the new slots."""
        past, slots = self.past.to(like), like.shape[-2]
        whole = self.chain.start(users, past.new_empty(MEMORY + slots, past.shape[2]))
        whole = whole if self.prior is None else self.chain.with_prior(whole, self.prior)
        if slots == 1:
            log_odds, self.next_memory = self.predict_next(self.chain, past, whole, self.memory)
            return ChainState(past, log_odds)
        whole, self.next_memory = self.chain(torch.nn.functional.pad(past, (0, 0, 0, slots)), whole), None
        return ChainState(past, whole.log_odds[:, MEMORY:], whole)

    def with_prior(self, start: ChainState, prior: Prior) -> ChainState:
        return start  # which has taken it in

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        if evidence.shape[1] > 1:  # for one slot the prediction stands, as its own evidence is no part of it
            whole = self.chain(torch.cat([last.beliefs, evidence], dim=1), last.known)
            last = ChainState(last.beliefs, whole.log_odds[:, MEMORY:], whole)
        self.latest, self.log_odds = evidence, last.log_odds
        return last

    def new_past(self) -> Tensor:
        """The evidence of the last slots, with those of the latest call, [K, MEMORY, F]."""
        latest = self.latest
        if self.chain.filters_beliefs:  # what it has predicted then counts as evidence too
            latest = latest + self.log_odds - self.chain.start(len(latest), latest).log_odds
        return torch.cat([self.past.to(latest), latest.clamp(-CERTAIN, CERTAIN)], dim=1)[:, -MEMORY:]


class Stream(Wrapper):
    """A detector or a receiver that is given one slot or block after the other, and needs no later one.

    It remembers its own evidence about the last 96 slots, from which its chain predicts the next. So its time
    and memory for a slot do not grow. It keeps no gradients, and runs a copy of the weights as they are now.

    In a study, the frames of a `FrameSet` are one stream, in their order. Each simulated frame is a new one.

    Args:
        receiver: An `UnrolledDetector`, or an `UnrolledReceiver` for pilots, with any chain.
        history: Booleans [K, J]: who was active just before the first slot. By default that is unknown.
        block: The most slots that it receives at once. By default those of a call, and in a study 1.

    Example:
        >>> import unrolled
        >>> frames = unrolled.FadingScenario(users=40, chips=16, slots=3).draw(1)
        >>> stream = unrolled.Stream(unrolled.load("pilot-analytic"))
        >>> for y in frames.y.split(1, dim=-1):
        ...     out = stream(y, frames.codes, frames.noise_var, frames.gains)
        >>> out.activity.shape
        torch.Size([1, 40, 1])
    """

    detector: UnrolledDetector

    def __init__(self, receiver: UnrolledDetector, history: Any = None, block: int | None = None) -> None:
        receiver = unwrapped(receiver)
        if not isinstance(receiver, UnrolledDetector) or (chain := receiver.layers[0].chain) is None:
            raise InputError("a Stream needs an UnrolledDetector or an UnrolledReceiver that has a chain")
        if receiver.link_kind == DATA:
            raise InputError(
                "a receiver for data needs a whole frame with its pilot, so it cannot be a Stream"
            )
        require_count("block", 1 if block is None else block)
        self.detector, self.block = copied(receiver).eval(), block
        self.history = None if history is None else as_booleans("history", history, (2,), "[K, J]").cpu()
        self._continued = copied(self.detector)
        self._chain = Continued(copied(chain).eval())
        for layer in self._continued.layers:
            layer.chain = self._chain
        self.reset()

    def reset(self) -> None:
        """Forget all slots since the history."""
        self._past: Tensor | None = None  # as evidence, [..., K, MEMORY]
        self._layout: Any = None  # of the frames in the chain's memory

    def _past_for(self, batch_shape: tuple[int, ...], users: int) -> Tensor:
        """The evidence so far, [..., K, MEMORY]."""
        if self._past is None:
            evidence = torch.zeros(users, 0) if self.history is None else CERTAIN * (2.0 * self.history - 1)
            if len(evidence) != users:
                raise InputError(f"the history has {len(evidence)} users, but the link has {users}")
            evidence = torch.nn.functional.pad(evidence, (MEMORY - evidence.shape[1], 0))
            return evidence.expand(*batch_shape, -1, -1)
        if self._past.shape[:-1] != (*batch_shape, users):
            raise InputError(
                f"this stream has had the batch axes and users {list(self._past.shape[:-1])}, "
                f"and now gets {[*batch_shape, users]}"
            )
        return self._past

    def _inputs(self, y: Any, matrix: Any, noise_var: Any, gains: Any, side: dict[str, Any]) -> Inputs:
        if side.get("antenna_gains") is not None or side.get("decoder") is not None:
            raise InputError("a Stream takes neither antenna_gains nor a decoder")
        return self.detector.inputs(
            y, matrix, noise_var, **side | ({} if gains is None else {"gains": gains})
        )

    def _receive(self, inputs: Inputs) -> Detection:
        """One block, with one axis of frames."""
        chain, past = self._chain, self._past_for(inputs.batch_shape, users=inputs.sizes[2])
        layout = inputs.axis_order, inputs.y.dtype, inputs.y.device
        chain.past, chain.prior = inputs.fold(past, past.shape[-2:]).permute(1, 2, 0), inputs.side.prior
        chain.memory = chain.next_memory if layout == self._layout else None
        self._layout = None  # in case the call fails
        detection: Detection = inputs.call(self._continued, slice(None))
        self._past, self._layout = inputs.unfold(chain.new_past().permute(2, 0, 1)), layout
        return detection

    def __call__(
        self, y: Any, matrix: Any, noise_var: Any = None, gains: Any = None, **side: Any
    ) -> Detection:
        """Receive the next slots, one or more. Batch axes are separate streams.

        Args:
            y: [..., N, J], or for a receiver [..., M, N, J].
            matrix: H or the codes, [..., N, K].
            noise_var: σ² per complex chip. None estimates it from each block alone.
            gains: For a receiver: the users' mean powers, [..., K]. None estimates them likewise.
            side: Other keyword arguments of the receiver's call, such as `prior`.

        Returns:
            The `Detection` of these slots. It is suspect where any of their blocks is.
        """
        with torch.inference_mode():  # a slot is so little work that keeping track of tensors is much of it
            inputs = self._inputs(y, matrix, noise_var, gains, side)
            slots = range(inputs.sizes[3])
            size = self.block or len(slots)
            blocks = [self._receive(inputs.of_slots(slots[start : start + size])) for start in slots[::size]]
            detection = blocks[0] if len(blocks) == 1 else joined_in_time(blocks)
        return detection.map(lambda values: inputs.unfold(values).clone())

    def in_order(
        self, y: Any, matrix: Any, noise_var: Any = None, gains: Any = None, **side: Any
    ) -> Detection:
        """Receive frames that follow each other in time, as one stream. The first axis of y counts them."""
        inputs = self._inputs(y, matrix, noise_var, gains, side)
        return Detection(**in_chunks(lambda frame: inputs.call(self, frame)._all_tensors(), len(inputs.y), 1))
