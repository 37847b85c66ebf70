"""What a receiver knows of its users' activity."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.utils._pytree import register_pytree_node

from unrolled.common.checks import InputError, require_number
from unrolled.common.modules import unwrapped
from unrolled.link.base import Link

if TYPE_CHECKING:
    from torch import Tensor

Share = float | tuple[float, ...] | None


def _as_share(name: str, given: Any) -> Share:
    if given is None:
        return None
    values = given.tolist() if hasattr(given, "tolist") else given
    is_list = isinstance(values, Sequence) and not isinstance(values, str) and len(values) > 0
    if isinstance(values, list | tuple) and (not values or any(np.ndim(value) for value in values)):
        shape = list(np.array(values, object).shape)
        raise InputError(f"{name} has the wrong shape, {shape}: give a number, or one for each user, [K]")
    for value in values if is_list else [values]:
        require_number(name, value, 0, 1)
    return tuple(map(float, values)) if is_list else float(values)


@dataclass(frozen=True)
class Prior:
    """Known statistics of a stationary chain. One that is None is learned from each frame.

    Args:
        p_active: P(active): a number, or one for each user, [K].
        p_off: P(on→off), likewise. 0 says that no user switches within a frame.

    Example:
        >>> import unrolled
        >>> frames = unrolled.Scenario(activity="full").draw(4)
        >>> prior = unrolled.Prior(p_active=0.3, p_off=0)
        >>> out = unrolled.load("ep-bpsk")(frames.y, frames.h, frames.noise_var, prior=prior)
        >>> bool((out.activity.std(-1) < 0.01).all())  # nobody switches
        True
    """

    p_active: "Share | Sequence[float] | Tensor" = None
    p_off: "Share | Sequence[float] | Tensor" = None

    def __post_init__(self) -> None:
        for name in ("p_active", "p_off"):
            object.__setattr__(self, name, _as_share(name, getattr(self, name)))
        if len(set(self.lengths)) > 1:
            raise InputError("p_active is for {} users, but p_off for {}".format(*self.lengths))
        if self.p_active is not None and self.p_off is not None:
            p_active, p_off = np.asarray(self.p_active), np.asarray(self.p_off)
            if (p_active * p_off > 1 - p_active + 1e-9).any():
                raise InputError(f"{self} would need P(off→on) = p_off·p_active/(1 − p_active) above 1")

    @property
    def lengths(self) -> list[int]:
        """The lengths of the statistics that are given for each user."""
        return [len(share) for share in (self.p_active, self.p_off) if isinstance(share, tuple)]

    def require_users(self, users: int) -> None:
        if self.lengths and self.lengths[0] != users:
            raise InputError(f"the prior is for {self.lengths[0]} users, but H has {users} columns")

    def __bool__(self) -> bool:
        return self.p_active is not None or self.p_off is not None

    def __str__(self) -> str:
        shares = {"p_a": self.p_active, "p_off": self.p_off}
        words = (
            f"each user's {name}" if isinstance(share, tuple) else f"{name}={share:.3g}"
            for name, share in shares.items()
            if share is not None
        )
        return ", ".join(words) or "nothing"

    @classmethod
    def of(cls, scenario: Link) -> "Prior":
        """A scenario's own statistics, without a p_active that is a range or a p_off that is not known."""
        return cls(*scenario.activity_statistics)

    @classmethod
    def fit(
        cls,
        detector: Any,
        y: Any,
        h: Any,
        noise_var: Any = None,
        *,
        per_user: bool = False,
        **side_information: Any,
    ) -> "Prior":
        """The statistics that make a batch of frames likeliest, by EM on a detector's evidence.

        Args:
            detector: An `UnrolledDetector` with a chain.
            y: [F, N, J] received chips. A few hundred frames tell "never switches" from "rarely".
                For an `UnrolledReceiver`, [F, M, N, J].
            h: [F or 1, N, K] or [N, K]: the channel, or the codes.
            noise_var: A number, [F], or None to estimate it.
            per_user: Fit each user's own statistics, [K], rather than one pair for all.
            side_information: A receiver's other arguments, such as `pilots`.
        """
        module = unwrapped(detector)
        if not hasattr(module, "_fit_prior") or module.layers[-1].chain is None:
            raise InputError("a prior is fitted with an UnrolledDetector that has a chain, such as ep-bpsk")
        return module._fit_prior(y, h, noise_var, per_user, **side_information)


# To `torch.export` a prior is a constant, which the graph is made for and checks in each call.
register_pytree_node(
    Prior,
    lambda prior: ([], prior),
    lambda _, prior: prior,
    serialized_type_name="unrolled.Prior",
    to_dumpable_context=astuple,
    from_dumpable_context=lambda shares: Prior(*shares),
    flatten_with_keys_fn=lambda prior: ([], prior),
)
torch.serialization.add_safe_globals([Prior])  # an exported file also holds the example that it was made on
