"""What the theory says of a detector on a link: every layer, only where it ends up, or nothing."""

from typing import Any, NamedTuple

import torch

from unrolled.common.checks import InputError
from unrolled.common.modules import hooks_of, is_our_code, replaced_methods
from unrolled.detector.built_in import is_plain_stack
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.linear.gamp import Gamp
from unrolled.detector.linear.vamp import Vamp
from unrolled.evaluation.prediction.spectrum import Spectrum
from unrolled.evaluation.prediction.stages import GampInTheLimit, VampInTheLimit
from unrolled.link.side_information import DATA
from unrolled.link.simulation.simulated import Simulated
from unrolled.link.simulation.spans import ends

SAME = 1e-3  # of a step or a factor to 1
INDEPENDENT = 0.15  # of the spectrum's variance to that for independent entries


class NoPrediction(InputError):
    """State evolution does not hold here."""


def refuse(reasons: dict[str, Any]) -> None:
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise NoPrediction(f"state evolution does not hold here: {reason}")


class Recursion(NamedTuple):
    """The class that runs in the limit, and a stage for each layer, or for a fixed point one for all."""

    in_the_limit: Any
    stages: list[Any]
    is_fixed_point: bool


def require_link(link: Any) -> None:
    refuse({"it needs a simulated link, whose model is known": not isinstance(link, Simulated)})
    departures = link.departures
    refuse(
        {
            departures.get("draw", ""): "draw" in departures,
            "the link has data over unknown channels": link.link_kind == DATA,
            "the SNR and p_active must each be one number": any(
                len(set(ends(span))) > 1 for span in (link.snr_db, link.p_active)
            ),
            "the detector's H is only an estimate": getattr(link, "estimate_error", 0),
            **{
                departures[role]: not link.holds_its_channel
                for role in ("channel", "codes")
                if role in departures
            },
        }
    )


def _is_one(values: list[torch.Tensor]) -> bool:
    return bool(((torch.cat(values) - 1).abs() < SAME).all())


def recursion_for(detector: Any) -> Recursion:
    refuse({"it needs an UnrolledDetector that only runs its layers": not is_plain_stack(detector)})
    stages, like = [layer.linear for layer in detector.layers], torch.zeros(())
    kind = type(stages[0])
    is_changed = any(hooks_of(stage) or replaced_methods(stage) for stage in stages)
    refuse(
        {
            f"it knows GAMP, VAMP and EP as they are built in, and not this {kind.__name__}": is_changed
            or kind not in (Gamp, Vamp, ExpectationPropagation),
            "it does not cover a last stage, such as the list search": detector.last is not None,
        }
    )
    if kind is Vamp:
        return Recursion(VampInTheLimit, stages, False)
    refuse(
        {
            "a learned correction or factor on the variances moves even the fixed point. Take the -analytic "
            "twin": any(getattr(stage, "correction", None) is not None for stage in stages)
            or not _is_one([stage.calibration(like) for stage in stages])
        }
    )
    if kind is ExpectationPropagation:  # its sites' own variances change the way, and not where it leads
        return Recursion(VampInTheLimit, [Vamp(damping=1.0)], True)
    is_damped = not _is_one([stage.damping(like) for stage in stages])
    return Recursion(GampInTheLimit, stages[:1] if is_damped else stages, is_damped)


def require_matrix(recursion: Recursion, spectrum: Spectrum, has_other_noise: bool) -> None:
    is_gamp = recursion.in_the_limit is GampInTheLimit
    refuse(
        {
            "some users' columns are far more alike than others'": not spectrum.is_invariant,
            "GAMP's needs independent entries in H. That of VAMP and EP does not": is_gamp
            and abs(spectrum.overlap - 1) > INDEPENDENT,
            "that of VAMP and EP needs Gaussian noise. GAMP's does not": has_other_noise and not is_gamp,
        }
    )


def has_values_for_each_user(detector: Any, users: int) -> bool:
    """Whether its slab or its chain may be built for just so many users."""
    parts = [part for part in (detector.layers[0].slab, detector.layers[0].chain) if part is not None]
    held = (
        values
        for part in parts
        if not is_our_code(type(part))
        for values in (*part.parameters(), *part.buffers(), *vars(part).values())
    )
    is_fitted = any((getattr(part, "settings", None) or {}).get("chain_users") for part in parts)
    return is_fitted or any(users in getattr(values, "shape", ()) for values in held)
