"""How a curve looks."""

from typing import NamedTuple


class Style(NamedTuple):
    colour: str
    marker: str = ""
    line: str = "-"


# Okabe and Ito's colours, with markers, so that curves also differ in grey and to colour-blind readers.
BLUE, SKY, ORANGE, PINK, GREEN, RED = "#0072B2", "#56B4E9", "#E69F00", "#CC79A7", "#009E73", "#D55E00"
INDIGO, WINE, OLIVE, TEAL, FOREST = "#332288", "#882255", "#999933", "#44AA99", "#117733"

SPARE_STYLES = [
    Style(colour, "*h<>"[(place + cycle) % 4])
    for cycle in range(4)
    for place, colour in enumerate((FOREST, WINE, INDIGO, OLIVE, TEAL))
]
DISTINCT_STYLES = [
    Style(colour, marker)
    for colour, marker in zip(
        (BLUE, RED, GREEN, ORANGE, PINK, SKY, INDIGO, WINE, OLIVE, TEAL), "oXs^Dv<>Ph", strict=True
    )
]
