"""Each shipped name on one small link: the frames, the errors and the fingerprint stay as released.

A new name gets its entry from `python -m tests.test_golden`, which never changes one that is stored.
"""

import hashlib
import json

import pytest
import torch

import unrolled
from tests.helpers import FIXTURES
from unrolled.saving.catalogue import NAMES, RECEIVERS

GOLDEN = FIXTURES / "golden.json"
FRAMES, SEED = 24, 11
OFDM = unrolled.OfdmChannel("tdl-c", 1e-6, 100, 1e-6, 100)
SNRS = {"bpsk": 3, "qpsk": 6, "16qam": 12, "64qam": 18}


def link_for(name):
    points = next((points for points in SNRS if points in name), "bpsk")
    if name in NAMES:
        return unrolled.Scenario(10, 8, 4, points, snr_db=SNRS[points])
    payload = {"payload": "pilots"} if "pilot" in name else {"payload": "data", "activity": "full"}
    channel = OFDM if "ofdm" in name else "rayleigh"
    return unrolled.FadingScenario(
        10, 8, 4, points, p_active=0.3, snr_db=3, antennas=2, channel=channel, **payload
    )


def hash_of(frames):
    """Of the symbols, and the signs of y and the matrix. Processors differ in the last digits."""
    reals = torch.cat([torch.view_as_real(values).flatten() for values in frames[:2]])
    assert reals.abs().min() > 1e-6, "a sign hangs on rounding: take another seed"
    return hashlib.sha256(frames.indices.numpy().tobytes() + (reals > 0).numpy().tobytes()).hexdigest()[:16]


@torch.no_grad()
def measure(name, run=lambda detector: detector):
    link, detector = link_for(name), unrolled.load(name)
    frames = link.draw(FRAMES, SEED)
    told = {"gains": frames.gains.double()} if name in RECEIVERS else {}
    told |= {"channel_prior": OFDM.prior} if "ofdm" in name else {}
    out = run(detector)(frames[0].cdouble(), frames[1].cdouble(), frames.noise_var.double(), **told)
    study = unrolled.evaluate([name], link, max_frames=1, progress=False)
    return {
        "frames": hash_of(frames),
        "power": frames.y.cdouble().abs().square().mean().item(),
        "errors": int(((out.symbols - frames.symbols).abs() > 1e-4).sum()),
        "energy": out.mean.abs().square().mean().item(),
        "fingerprint": study.settings["detectors"][name],
    }


@pytest.mark.parametrize("name", [*NAMES, *RECEIVERS])
@pytest.mark.parametrize("run", [lambda detector: detector, unrolled.accelerate], ids=["modules", "fast"])
def test_a_shipped_name_gives_what_it_was_released_with(name, run):
    stored = json.loads(GOLDEN.read_text())[name]
    assert stored["errors"] >= 10, "so few errors would not show a change"
    rounded = {key: pytest.approx(stored[key], rel=1e-4) for key in ("power", "energy")}
    assert measure(name, run) == stored | rounded


if __name__ == "__main__":
    known = json.loads(GOLDEN.read_text())
    added = {name: measure(name) for name in (*NAMES, *RECEIVERS) if name not in known}
    GOLDEN.write_text(json.dumps(known | added, indent=1) + "\n")
