"""Compiling the kernels in another process, while this one trains. They arrive through Numba's cache."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FIRST_CALL = """
import sys; sys.path.insert(0, sys.argv[1])
import torch, unrolled
unrolled.accelerate(unrolled.load(sys.argv[2]))(torch.ones(1, 2, 2), torch.ones(2, 2))
"""


@contextmanager
def compiling_ahead(knows_channel: bool) -> Iterator[None]:
    """It waits for the compiler at the end. If that has failed, the first call will say why."""
    name = "paper" if knows_channel else "joint-qpsk"
    command = [sys.executable, "-P", "-c", FIRST_CALL, str(Path(__file__).parents[2]), name]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield
        except BaseException:
            process.kill()
            raise
