"""Writing to the console: progress, and text that a stream cannot encode, as a redirected one on Windows."""

import codecs
import io
import sys
import time

from tqdm.auto import tqdm

ERRORS = "unrolled.spell"
SPELLINGS = {"σ": "sigma", "²": "^2", "→": "->", "×": "x", "−": "-", "°": " degrees", "…": "..."}

FIRST_LINE, LONGEST_GAP = 10, 600  # seconds. In between, each line waits twice as long as the last


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(SPELLINGS.get(one, ascii(one)[1:-1]) for one in characters), error.end


codecs.register_error(ERRORS, _spell)


def printable(text: str) -> str:
    """The text, with what standard output cannot encode spelled out. A program's streams are left alone."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, ERRORS).decode(encoding)


def spell_out_on_standard_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=ERRORS)


def is_watched() -> bool:
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class Progress:
    """A bar in a terminal or a notebook, and a few plain lines in a log. Without a `label`, nothing."""

    def __init__(self, label: str | None, total: float, unit: str, done: int = 0) -> None:
        self.label, self.total, self.unit, self.done, self.note = label, int(total), unit, done, ""
        is_shown = label and is_watched()
        self._bar = (
            tqdm(desc=label, total=self.total, initial=done, unit=unit, leave=False) if is_shown else None
        )
        self._began, self._next_line = time.monotonic(), float(FIRST_LINE)

    def advance(self, count: int, note: str = "") -> None:
        self.done, self.note = self.done + count, note or self.note
        if self._bar is not None:
            self._bar.set_postfix_str(self.note, refresh=False)
            self._bar.update(count)
        elif (elapsed := time.monotonic() - self._began) >= self._next_line:
            self._next_line = elapsed + min(elapsed, LONGEST_GAP)
            self.print_line()

    def print_line(self) -> None:
        if self.label:
            counts = f"{self.done:,} of {self.total:,} {self.unit}s in {time.monotonic() - self._began:.0f} s"
            print(f"{self.label}: {', '.join(filter(None, [counts, self.note]))}", file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def shown(value: float | str) -> str:
    """A value of a study's axis as text: a number in few digits, or a link's name as it is."""
    return value if isinstance(value, str) else f"{value:g}"
