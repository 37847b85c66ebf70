import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unrolled.saving.catalogue import NAMES

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
INPUTS = FIXTURES / "inputs"
CASES = FIXTURES / "cases"
EXAMPLES = ROOT / "examples"
UNROLLED = [sys.executable, "-m", "unrolled"]

# A training run of a second or two.
TINY = [
    *("scenario.users=6", "scenario.chips=8", "scenario.slots=3", "detector.layers=3"),
    *("data.batch_size=16", "data.validation_frames=64", "optimizer.steps=6", "optimizer.validate_every=3"),
    *("test.frames=64", "test.snr_db=[3,6]"),
]

_LEARNED = {"learn_damping": True, "learn_beta": True, "learn_calibration": True}
KINDS = {
    "gamp-gaussian": {**_LEARNED, "learn_gamma": True},
    "gamp-bpsk": {**_LEARNED, "slab": "constellation", "chain": "pooled"},
    "gamp-qpsk": {**_LEARNED, "slab": "constellation", "constellation": "qpsk"},
    "ep-gaussian": {**_LEARNED, "linear": "ep", "learn_gamma": True},
    "ep-bpsk": {**_LEARNED, "linear": "ep", "slab": "constellation", "chain": "pooled", "correction": 4},
    "vamp-gaussian": {**_LEARNED, "linear": "vamp", "learn_gamma": True},
    "list-bpsk": {**_LEARNED, "linear": "vamp", "slab": "constellation", "last": "list", "list_size": 3},
    "ep-16qam": {**_LEARNED, "linear": "ep", "slab": "constellation", "constellation": "16qam"},
    "mimo-qpsk": {
        **_LEARNED,
        "linear": "ep",
        "slab": "constellation",
        "constellation": "qpsk",
        "damping_power": -0.6,
        "correction": 3,
        "watch_fit": True,
        "last": "caution",
    },
}


def perturbed(detector, size=0.2, seed=0):
    """Moves every learned value off its start, as training would."""
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in detector.parameters():
            parameter += size * torch.randn(parameter.shape, generator=generator)
    return detector


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def array_channels(samples, antennas, chips, slots=1, *, seed=0, sector=(-0.8, 0.8), doppler=0.0):
    """[samples, M, N, J]: each user has four paths near one direction and one delay, in cycles a step."""
    generator = torch.Generator().manual_seed(seed)

    def ramps(centre, spread, steps):
        cycles = centre + spread * (2 * torch.rand(samples, 4, 1, generator=generator) - 1)
        return torch.exp(2j * torch.pi * cycles * torch.arange(steps))

    sine, delay = torch.rand(2, samples, 1, 1, generator=generator)
    over_antennas = ramps((sector[0] + sine * (sector[1] - sector[0])) / 2, 0.01, antennas)
    over_chips, over_slots = ramps(-0.02 * delay, 0.005, chips), ramps(0, doppler, slots)
    gains = torch.randn(samples, 4, dtype=torch.complex64, generator=generator) / 2
    return torch.einsum("sp,spm,spn,spj->smnj", gains, over_antennas, over_chips, over_slots)


def doubled(frames):
    return frames.y.cdouble(), frames.h.cdouble(), frames.noise_var.double()


def same_weights(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


def run_process(arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done


def read_events(folder):
    return EventAccumulator(str(folder)).Reload()


def scalars(events, tag):
    return {event.step: event.value for event in events.Scalars(tag)}


def assert_rounds_like(actual, eager, exact):
    """Holds a float32 result to the float64 one, within a multiple of what eager float32 itself loses.

    `eager` lists several roundings of the same problem: a single one may be lucky on this processor.
    """
    loss = max((sample - exact).abs().max() for sample in eager)
    size = exact.abs().max().clamp_min(1)
    assert loss < 0.05 * size, "eager float32 is too far from float64 to serve as a yardstick"
    assert (actual - exact).abs().max() <= 8 * (loss + torch.finfo(torch.float32).eps * size)


def assert_same_decisions(single, exact, constellation):
    """Wherever the float64 result is further from a tie than the float32 result is from it."""
    if exact.probabilities is None:
        scores = -(exact.mean[..., None] - constellation.alphabet(torch.complex128)).abs()
        error = (single.mean - exact.mean).abs()
    else:
        scores, error = exact.probabilities, (single.probabilities - exact.probabilities).abs().amax(-1)
    best, second = scores.topk(2).values.unbind(-1)
    is_clear = best - second > 2 * error + 1e-5
    assert is_clear.double().mean() > 0.99
    assert torch.equal(single.symbols[is_clear], exact.symbols.cfloat()[is_clear])


def board_table(events, tag):
    """The numbers under a figure in TensorBoard, as (errors, total) by detector and value."""
    (table,) = events.Tensors(f"{tag}/text_summary")
    lines = table.tensor_proto.string_val[0].decode().replace("\\", "").splitlines()[2:]
    rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {(label, float(value)): (float(errors), float(total)) for label, value, _, errors, total in rows}


SHIPPED = sorted(path.stem for path in (ROOT / "checkpoints").glob("*.pt"))
UNTWINNED = [name for name in NAMES if not name.endswith("-analytic")]  # a twin runs the same code
