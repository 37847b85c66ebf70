"""What each of our detectors is called in a figure, and how its curve looks."""

from typing import NamedTuple


class Style(NamedTuple):
    colour: str
    marker: str = ""
    line: str = "-"


# Okabe and Ito's colours, with markers, so that curves also differ in grey and to colour-blind readers.
BLUE, SKY, ORANGE, PINK, GREEN, RED = "#0072B2", "#56B4E9", "#E69F00", "#CC79A7", "#009E73", "#D55E00"
INDIGO, WINE, OLIVE, TEAL, FOREST = "#332288", "#882255", "#999933", "#44AA99", "#117733"

LOOKS: dict[str, tuple[str, Style]] = {
    "paper": ("GAMP-BG-MC", Style(BLUE, "o")),
    "paper-trained": ("GAMP-BG-MC, trained", Style(SKY, "D")),
    "sbl": ("GAMP-SBL", Style(ORANGE, "s")),
    "pcsbl": ("GAMP-PCSBL", Style(PINK, "^")),
    "lmmse": ("LMMSE", Style(OLIVE, "p")),
    "kbest": ("K-best", Style(TEAL, "d")),
    "gamp-bpsk": ("Unrolled GAMP", Style(GREEN, "P")),
    **{f"ep-{points}": ("Unrolled EP", Style(RED, "X")) for points in ("bpsk", "qpsk", "16qam")},
    **{f"vamp-{points}": ("Unrolled VAMP", Style(INDIGO, "v")) for points in ("bpsk", "qpsk")},
    **{f"list-{points}": ("Unrolled EP + list", Style(WINE, "d")) for points in ("bpsk", "qpsk")},
    "oracle-lmmse": ("Oracle LMMSE", Style("#999999", line="-.")),
    "genie": ("Genie bound", Style("#555555", line=":")),
    "optimal": ("Bayes-optimal", Style("black", line="--")),
    "optimal-cold": ("Bayes-optimal, cold start", Style("black", "+", "--")),
    "pilot": ("Unrolled EP", Style(RED, "X")),
    "pilot-analytic": ("EP, untrained", Style(BLUE, "o")),
    **{f"joint-{points}": ("Joint", Style(RED, "X")) for points in ("bpsk", "qpsk")},
    **{f"joint-{points}-analytic": ("Joint, untrained", Style(BLUE, "o")) for points in ("bpsk", "qpsk")},
    **{f"ofdm-{kind}": ("OFDM", Style(INDIGO, "v")) for kind in ("bpsk", "qpsk", "pilot")},
    **{f"ofdm-{kind}-analytic": ("OFDM, untrained", Style(SKY, "D")) for kind in ("bpsk", "qpsk", "pilot")},
    "interpolated": ("Pilots and LMMSE", Style(TEAL, "d")),
    "mmv-amp": ("MMV-AMP", Style(PINK, "^")),
    "covariance-ml": ("Covariance ML", Style(ORANGE, "s")),
    "separate": ("Separate", Style(GREEN, "s")),
    "true-channel": ("True channel", Style("black", line="--")),
}
SPARE_STYLES = [
    Style(colour, "*h<>"[(place + turn) % 4])
    for turn in range(4)
    for place, colour in enumerate((FOREST, WINE, INDIGO, OLIVE, TEAL))
]
