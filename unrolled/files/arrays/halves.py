"""Real and imaginary parts that are stored under names of their own."""

import re
from collections.abc import Iterable

import numpy as np

from unrolled.files.arrays.variables import Variable

SPELLINGS = (
    ("real", "imag"),
    ("real", "imaginary"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("inphase", "quadrature"),
)
GAP = r"[\s_./-]*"


def _bases(name: str, word: str) -> list[str]:
    """What remains of a name without the word: H of H_real, realH, Re(H) or H.real; y1 of y_re1."""
    forms = (
        rf"(.*?){GAP}{word}(?:{GAP}part)?(){GAP}",
        rf"(.*?){GAP}{word}{GAP}(\d+)",
        rf"(.*[./]|){word}{GAP}[(\[{{](.+)[)\]}}]",
        rf"(.*[./]|){word}{GAP}([^./]+)",
        rf"(.*?){GAP}[(\[]{word}[)\]]()",
    )
    matches = (re.fullmatch(form, name, re.IGNORECASE) for form in forms)
    return [match[1] + match[2] for match in matches if match]


def pair_up(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """The names of each real part and its imaginary part, by the name that they share."""
    names, pairs = list(names), {}
    for real_word, imaginary_word in SPELLINGS:
        partners = {base: name for name in names for base in _bases(name, imaginary_word)}
        for name in names:
            base = next((base for base in _bases(name, real_word) if partners.get(base, name) != name), None)
            if base is not None and base not in pairs:
                pairs[base] = name, partners[base]
        paired = {name for pair in pairs.values() for name in pair}
        names = [name for name in names if name not in paired]
    return pairs


def complex_of(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    is_single = all(part.dtype.kind == "f" and part.dtype.itemsize <= 4 for part in (real, imaginary))
    joined = real.astype(np.complex64 if is_single else np.complex128)
    joined.imag = imaginary
    return joined


def joined(real: Variable, imaginary: Variable, names: tuple[str, str]) -> Variable | None:
    """Two halves as one complex variable, or None unless both are real and of one shape."""
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        return None
    notes = (*real.notes, *imaginary.notes, "joined {} and {} as real and imaginary parts".format(*names))
    cells = tuple(
        filter(None, (joined(*pair, names) for pair in zip(real.cells, imaginary.cells, strict=False)))
    )

    def read_part(where: tuple[slice, ...]) -> np.ndarray:
        assert real.read_part and imaginary.read_part
        return complex_of(real.read_part(where), imaginary.read_part(where))

    return Variable(
        real.shape,
        lambda: complex_of(real.values(), imaginary.values()),
        True,
        notes,
        cells,
        real.may_have_heading,
        read_part if real.read_part and imaginary.read_part else None,
    )
