"""The command line of a benchmark that is a row of sections."""

import argparse
from collections.abc import Callable


def run_sections(description: str | None, *sections: Callable[[], object]) -> None:
    """Run all sections in their order, or those that `--only` names."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    for name in parser.parse_args().only:
        by_name[name]()
