"""Printing to streams that cannot encode everything, such as a redirected one on Windows."""

import codecs
import io
import sys

ERRORS = "unrolled.spell"
SPELLINGS = {"σ": "sigma", "²": "^2", "→": "->", "×": "x", "−": "-", "°": " degrees", "…": "..."}


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(SPELLINGS.get(one, ascii(one)[1:-1]) for one in characters), error.end


codecs.register_error(ERRORS, _spell)


def printable(text: str) -> str:
    """With what standard output cannot encode spelled out. The library leaves a program's streams alone."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, ERRORS).decode(encoding)


def spell_out_on_standard_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=ERRORS)
