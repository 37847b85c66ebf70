"""Python runs this first in every process that a test starts, to make that process quick."""

import atexit
import gc
import os
import sys
from importlib.machinery import PathFinder

# Searching PyTorch's objects for cycles takes a third of the time to import it, and as long again at exit.
gc.set_threshold(1_000_000)
atexit.register(gc.freeze)


class UnseenFigures:
    """Does to the figures' module, once it is imported, what the fixture `unseen_figures` does."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name != "unrolled.plots.figures":
            return None
        spec = PathFinder.find_spec(name, path)

        def execute(module, run=spec.loader.exec_module):
            run(module)
            module.save_figure = module.save_drawing = lambda *_: None
            module.screen_picture = lambda *_: module.np.zeros((1, 1, 3), "uint8")

        spec.loader.exec_module = execute
        return spec


if os.environ.get("UNSEEN_FIGURES"):
    sys.meta_path.insert(0, UnseenFigures)
