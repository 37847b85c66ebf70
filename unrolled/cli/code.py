"""Importing the code that a user names on the command line or in a config."""

import os
import pkgutil
import sys
from typing import Any

from unrolled.common.checks import InputError


def import_from_here() -> None:
    """A console script does not look in the working folder. It comes last, so that it shadows nothing."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def locate(name: str) -> Any:
    """The object called `module.name`."""
    import_from_here()
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {name}: {error}. Write it as module.name") from None
