"""The API reference, by pdoc. It fails on a warning, or on a public name without a docstring."""

import sys
import warnings
from pathlib import Path

import pdoc

import unrolled

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    public = {name: getattr(module, name) for module in (unrolled, unrolled.parts) for name in module.__all__}
    if bare := [name for name, value in public.items() if not value.__doc__]:
        sys.exit(f"no docstring: {', '.join(bare)}")
    vars(unrolled).update(
        {name: public[name] for name in unrolled.__all__}
    )  # pdoc misses names that load late
    warnings.filterwarnings("error", module="pdoc")
    pdoc.render.configure(docformat="google", template_directory=Path(__file__).parent)
    pdoc.pdoc("unrolled", output_directory=folder)
    print(f"API reference: {folder / 'index.html'}")
