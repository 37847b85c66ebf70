"""The names of the built-in kinds of link."""

KNOWN, PILOTS, DATA = "known", "pilots", "data"
