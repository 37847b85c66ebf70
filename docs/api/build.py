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
    # pdoc misses names that load late, and members that a class inherits from a private one.
    for module in (unrolled, unrolled.parts):
        vars(module).update({name: public[name] for name in module.__all__})
    for name, member in vars(unrolled.Results.__base__).items():
        if not name.startswith("_"):
            setattr(unrolled.Results, name, member)
    warnings.filterwarnings("error", module="pdoc")
    pdoc.render.configure(docformat="google", template_directory=Path(__file__).parent)
    pdoc.pdoc("unrolled", output_directory=folder)
    print(f"API reference: {folder / 'index.html'}")
