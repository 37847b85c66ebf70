"""Reading Hydra's overrides, such as "detector.layers=5"."""

from collections.abc import Iterable
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override


def parse_overrides(overrides: Iterable[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(list(overrides))


def key_of(override: Override) -> str:
    return override.get_key_element().lstrip("+~")


def values_of(overrides: Iterable[str]) -> dict[str, Any]:
    """The overrides' values by key: a number, a flag, or else the text.

    Of two for one key, the later counts.
    """
    return {
        key_of(one): one.value()
        if isinstance(one.value(), int | float | str)
        else one.get_value_element_as_str()
        for one in parse_overrides(overrides)
    }
