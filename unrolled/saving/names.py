"""Every detector, baseline and bound that has a name: how it is built, described and drawn."""

import pkgutil
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from unrolled.baselines.front_ends import bussgang_models, clippers
from unrolled.baselines.kbest import KBest
from unrolled.baselines.lmmse import Lmmse, RealLmmse
from unrolled.baselines.somp import Somp
from unrolled.common.storage import shipped
from unrolled.common.styles import (
    BLUE,
    FOREST,
    GREEN,
    INDIGO,
    OLIVE,
    ORANGE,
    PINK,
    RED,
    SKY,
    TEAL,
    WINE,
    Style,
)
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.side_information import DATA, KNOWN, PILOTS
from unrolled.link.transmit.constellation import ConstellationLike
from unrolled.receiver.stack import UnrolledReceiver, build_stack
from unrolled.saving import checkpoint

POINTS = {"bpsk": "BPSK", "qpsk": "QPSK", "16qam": "16-QAM", "64qam": "64-QAM"}
RECIPES_ONLY = ("gepnet", "lista", "lamp")  # rivals that ship without weights
AUTO = "auto"  # stands for the name that `recommend` gives
KNOWN_STARTS = "known-starts"
OPTIMAL, OPTIMAL_COLD = "optimal", "optimal-cold"
OFDM_SETTINGS: dict[str, dict[str, Any]] = {  # in place of each flat slab
    "pilot": {"layers": 24, "slab": "ofdm-pilot"},
    "joint": {"layers": 30, "linear": "pooled-ep", "slab": "ofdm", "damping": 0.7},
}


# `scripts/benchmark baselines` chose the constants of these two on validation frames.
def sbl(constellation: ConstellationLike = "bpsk") -> UnrolledDetector:
    return UnrolledDetector(50, slab="sbl", sbl_prior=(1.0, 1e-4, 0.0), constellation=constellation)


def pcsbl(constellation: ConstellationLike = "bpsk") -> UnrolledDetector:
    return UnrolledDetector(50, slab="sbl", sbl_prior=(1.0, 1e-4, 1.0), constellation=constellation)


class Reference(NamedTuple):
    """A baseline or a bound that is given the whole frames, the truth included.

    Attributes:
        path: Of its function in `unrolled.kinds`. It is imported late, since many load detectors by name.
        assumes: Keys of a link's `departures`, with any of which it does not hold.
    """

    path: str
    assumes: tuple[str, ...]

    def __call__(self, frames: Any, link: Any, all_frames: int, sweeps: int) -> Any:
        return pkgutil.resolve_name(f"unrolled.kinds.{self.path}")(frames, link, all_frames, sweeps)


class Entry(NamedTuple):
    """What a name stands for. It is made by just one of the attributes from `analytic` on.

    Attributes:
        help: For `unrolled list`, which leaves out an entry without.
        label: In a figure's legend.
        kind: Of the links that it is for. `references` say so themselves.
        analytic: Builds a module that `load` returns.
        trained: Reads one, given the user's `code`.
        per_link: A class whose `for_link(link)` builds a callable.
        references: By kind.
        front_ends: Gives those that a `Cured` chooses from, on any kind of link.
    """

    help: str | None
    label: str
    style: Style
    kind: str | None = None
    analytic: Callable[[], Any] | None = None
    trained: Callable[[Any], Any] | None = None
    per_link: Any = None
    references: Mapping[str, Reference] = {}
    front_ends: Any = None

    @property
    def loads(self) -> bool:
        return bool(self.analytic or self.trained)


def _shipped(name: str, code: Any, **changes: Any) -> Any:
    detector = checkpoint.read(shipped("checkpoints") / f"{name}.pt", code)
    return detector.altered(**changes) if changes else detector


def _untrained(name: str, **changes: Any) -> Any:
    """A shipped detector as its training began, with nothing to learn."""
    config = checkpoint.read_record(shipped("checkpoints") / f"{name}.pt")["config"]
    analytic = {key: False for key in config if key.startswith("learn_")} | {
        "correction": 0,
        "watch_fit": False,
    }
    return build_stack(name, config | analytic | changes)


def _with_twin(
    name: str, text: str, label: str, style: Style, weights: str, **changes: Any
) -> dict[str, Entry]:
    """A trained detector for known channels, and the same untrained."""
    untrained = f"{label.removesuffix(', trained')}, untrained", style._replace(line="--")
    return {
        name: Entry(text, label, style, KNOWN, trained=partial(_shipped, weights, **changes)),
        f"{name}-analytic": Entry(
            f"{name}, untrained.", *untrained, KNOWN, partial(_untrained, weights, **changes)
        ),
    }


def _family(
    stem: str, text: str, label: str, style: Style, *points: str, weights: str | None = None, **changes: Any
) -> dict[str, Entry]:
    """One for each constellation."""
    entries: dict[str, Entry] = {}
    for modulation in points:
        about = f"{POINTS[modulation]}: {text}", label, style
        entries |= _with_twin(f"{stem}-{modulation}", *about, f"{weights or stem}-{modulation}", **changes)
    return entries


def _receiver(name: str, text: str, kind: str, labels: tuple[str, str], **settings: Any) -> dict[str, Entry]:
    """The trained one and its analytic twin."""
    styles = (Style(INDIGO, "v"), Style(SKY, "D")) if "ofdm" in name else (Style(RED, "X"), Style(BLUE, "o"))
    twin = Entry(f"{name}, untrained.", labels[1], styles[1], kind, partial(UnrolledReceiver, **settings))
    return {
        name: Entry(text, labels[0], styles[0], kind, trained=partial(_shipped, name)),
        f"{name}-analytic": twin,
    }


def _receivers_of_data(stem: str, text: str, label: str, **settings: Any) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for points in ("bpsk", "qpsk"):
        labels = label, f"{label}, untrained"
        entries |= _receiver(
            f"{stem}-{points}", f"{POINTS[points]}: {text}", DATA, labels, **settings, constellation=points
        )
    return entries


def _reference(text: str | None, label: str, style: Style, kind: str, path: str, *assumes: str) -> Entry:
    return Entry(text, label, style, references={kind: Reference(path, assumes)})


# fmt: off
DETECTORS = {
    "paper": Entry(
        "GAMP-BG-MC exactly as published.", "GAMP-BG-MC", Style(BLUE, "o"), KNOWN, UnrolledDetector
    ),
    **_with_twin(
        "paper-trained", "GAMP-BG-MC with learned damping and priors.",
        "GAMP-BG-MC, trained", Style(SKY, "D"), "paper-trained",
    ),
    **_family(
        "ep", "expectation propagation (EP), for up to about a hundred users.",
        "Unrolled EP", Style(RED, "X"), "bpsk", "qpsk", "16qam",
    ),
    **_family(  # the search has nothing to learn
        "list", "EP and then a list search, for correlated chips or more users than chips.",
        "Unrolled EP + list", Style(WINE, "d"), "bpsk", "qpsk", "16qam", weights="ep", last="list",
    ),
    **_with_twin(
        "list-64qam", "64-QAM: as list-16qam, with its weights.",
        "Unrolled EP + list", Style(WINE, "d"), "ep-16qam", last="list", constellation="64qam",
    ),
    **_family(
        "list-mimo", "the EP for dense links and then a list search, where nearly all users are active.",
        "Unrolled EP, dense + list", Style(FOREST, "d"), "qpsk", "16qam", "64qam",
        weights="mimo", last="list",
    ),
    **_family(
        "list-vamp", "VAMP and then a list search, for users who stay active for the whole frame.",
        "Unrolled VAMP + list", Style(TEAL, "v"), "bpsk", weights="vamp", last="list",
    ),
    **_family(
        "mimo", "EP for links where half or more of the users are active.",
        "Unrolled EP, dense", Style(GREEN, "X"), "qpsk", "16qam", "64qam",
    ),
    **_family(
        "vamp", "vector AMP, for hundreds of users or more.",
        "Unrolled VAMP", Style(INDIGO, "v"), "bpsk", "qpsk",
    ),
    **_with_twin(
        "vamp-16qam", "16-QAM: as vamp-qpsk, with its weights.",
        "Unrolled VAMP", Style(INDIGO, "v"), "vamp-qpsk", constellation="16qam",
    ),
    **_with_twin(
        "vamp-64qam", "64-QAM: as vamp-qpsk, with its weights.",
        "Unrolled VAMP", Style(INDIGO, "v"), "vamp-qpsk", constellation="64qam",
    ),
    **_family(
        "gamp", "GAMP, which is fast but needs nearly independent entries in H.",
        "Unrolled GAMP", Style(GREEN, "P"), "bpsk",
    ),
}
RECEIVERS = {
    **_receiver(
        "pilot", "Activity and channels from pilots, on flat fading.",
        PILOTS, ("Unrolled EP", "EP, untrained"),
    ),
    **_receivers_of_data(
        "joint", "activity, channels and data together, on flat fading.", "Joint", layers=30, slab="joint"
    ),
    **_receiver(
        "joint-bpsk-steady", "BPSK: as joint-bpsk, for an SNR above about 30 dB.",
        DATA, ("Joint, steady", "Joint, untrained"), layers=30, slab="joint", constellation="bpsk",
    ),
    **_receiver(
        "ofdm-pilot", "Activity and channels from pilots, where the fading differs between subcarriers.",
        PILOTS, ("OFDM", "OFDM, untrained"), **OFDM_SETTINGS["pilot"],
    ),
    "array-pilot": Entry(
        "As ofdm-pilot, with a network that refines a channel prior with components. Trained on UMa.",
        "Array, with the network", Style(WINE, "P"), PILOTS,
        trained=partial(_shipped, "array-pilot", layers=OFDM_SETTINGS["pilot"]["layers"]),
    ),
    "array-pilot-analytic": Entry(
        "array-pilot, untrained.", "Array, untrained", Style(SKY, "D"), PILOTS,
        partial(UnrolledReceiver, **OFDM_SETTINGS["pilot"]),
    ),
    **_receivers_of_data(
        "ofdm", "activity, channels and data, where the fading differs between subcarriers or slots.",
        "OFDM", **OFDM_SETTINGS["joint"],
    ),
    **_receiver(
        "ofdm-bpsk-steady", "BPSK: as ofdm-bpsk, for an SNR above about 30 dB.",
        DATA, ("OFDM, steady", "OFDM, untrained"), **OFDM_SETTINGS["joint"], constellation="bpsk",
    ),
}
EXACT, ALL_GIVEN = ("activity", "noise", "packet"), ("noise_var", "gains", "codes")
BASELINES = {
    "sbl": Entry(
        "Known channels: GAMP with sparse Bayesian learning, one of the paper's baselines.",
        "GAMP-SBL", Style(ORANGE, "s"), KNOWN, sbl,
    ),
    "pcsbl": Entry(
        "Known channels: its pattern-coupled form, which looks at the neighbouring slots.",
        "GAMP-PCSBL", Style(PINK, "^"), KNOWN, pcsbl,
    ),
    "lmmse": Entry("Known channels: linear MMSE.", "LMMSE", Style(OLIVE, "p"), KNOWN, Lmmse),
    "lmmse-real": Entry(
        "Known channels: linear MMSE that uses that BPSK is real.",
        "LMMSE, real", Style(OLIVE, "p", "--"), KNOWN, RealLmmse,
    ),
    "somp": Entry(
        "Known channels: simultaneous orthogonal matching pursuit.", "SOMP", Style(FOREST, "h"), KNOWN, Somp
    ),
    "cespedes-ep": Entry(
        "Known channels: the textbook EP of Céspedes et al., as in Sionna.",
        "EP (Céspedes et al.)", Style(ORANGE, "o"), KNOWN,
        partial(UnrolledDetector, linear="cespedes", slab="constellation", chain="independent"),
    ),
    **_with_twin(
        "oamp-net", "Known channels: OAMP-Net2, trained for BPSK on the paper's link.",
        "OAMP-Net2", Style(PINK, "v"), "oamp-net",
    ),
    "kbest": Entry(
        "Known channels: Sionna's K-best detector, for BPSK, or for a QAM where all are active.",
        "K-best", Style(TEAL, "d"), KNOWN,
        per_link=KBest,
    ),
    "clipping": Entry(
        "Any link with impulses: the best clipping or blanking, and then the best detector.",
        "Clipping", Style(ORANGE, "s"), front_ends=clippers,
    ),
    "bussgang": Entry(
        "Any link with a coarse ADC: Bussgang's gain and distortion, and then the best detector.",
        "Bussgang", Style(OLIVE, "p"), front_ends=bussgang_models,
    ),
    "oracle-lmmse": Entry(
        "Known channels, or pilots: linear MMSE that is given who is active.",
        "Oracle LMMSE", Style("#999999", line="-."),
        references={
            KNOWN: Reference("bounds:oracle_lmmse", ("noise", "packet")),
            PILOTS: Reference("references:oracle_lmmse", ("channel", "noise", "codes")),
        },
    ),
    "genie": _reference(
        "Known channels: a bound that is given all other users' symbols.",
        "Genie bound", Style("#555555", line=":"), KNOWN, "bounds:genie", *EXACT,
    ),
    OPTIMAL: _reference(
        "Known channels: the Bayes-optimal detector, by Gibbs sampling.",
        "Bayes-optimal", Style("black", line="--"), KNOWN, "bounds:optimal", *EXACT, "equal_users",
    ),
    OPTIMAL_COLD: _reference(
        None, "Bayes-optimal, cold start", Style("black", "+", "--"), KNOWN, "bounds:optimal_cold",
        *EXACT, "equal_users",
    ),
    "mmv-amp": _reference(
        "Pilots: vector AMP with the MMSE denoiser (Liu and Yu).",
        "MMV-AMP", Style(PINK, "^"), PILOTS, "references:mmv_amp", *ALL_GIVEN,
    ),
    "covariance-ml": _reference(
        "Pilots: maximum likelihood on the sample covariance (Fengler et al.).",
        "Covariance ML", Style(ORANGE, "s"), PILOTS, "references:covariance_ml", *ALL_GIVEN,
    ),
    "separate": _reference(
        "Data on flat fading: channels from the pilot alone, and then the EP detector.",
        "Separate", Style(GREEN, "s"), DATA, "references:separate", *ALL_GIVEN,
    ),
    "interpolated": _reference(
        "Data on OFDM: channels interpolated from the pilots, and then the EP detector.",
        "Pilots and LMMSE", Style(TEAL, "d"), DATA, "references:interpolated", *ALL_GIVEN,
    ),
    "true-channel": _reference(
        "Data: the EP detector with the true channels.",
        "True channel", Style("black", line="--"), DATA, "references:true_channel",
        "draw", "fading", "noise_var",
    ),
    KNOWN_STARTS: _reference(
        "Packets that start in any slot: the receiver that auto takes, given who starts when.",
        "Starts given", Style("black", line="--"), DATA, "references:known_starts", "noise_var", "gains",
    ),
}
# fmt: on
ENTRIES = DETECTORS | RECEIVERS | BASELINES
BOUNDS = tuple(name for name, entry in ENTRIES.items() if KNOWN in entry.references)


def names_for(kind: str) -> list[str]:
    return [
        name for name, entry in ENTRIES.items() if kind in (entry.kind, *entry.references) or entry.front_ends
    ]
