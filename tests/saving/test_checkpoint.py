import numpy as np
import pytest
import torch

import unrolled
from tests.helpers import FIXTURES, KINDS, SHIPPED, perturbed
from unrolled import Scenario, UnrolledDetector
from unrolled.common.storage import atomic_path, shipped
from unrolled.saving.catalogue import NAMES


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_detector_comes_back_the_same(kind, tmp_path):
    detector, arguments = perturbed(UnrolledDetector(np.int64(3), **KINDS[kind])), Scenario().draw(2)[:3]
    unrolled.save(detector, tmp_path / "detector.pt")
    loaded = unrolled.load(tmp_path / "detector.pt")
    assert torch.equal(loaded(*arguments).mean, detector(*arguments).mean) and not loaded.training


@pytest.mark.parametrize("name", [name for name in SHIPPED if name in NAMES])
def test_shipped_checkpoints_are_small_plain_and_say_how_they_were_made(name):
    path = shipped("checkpoints") / f"{name}.pt"
    record = torch.load(path, weights_only=True)
    assert path.stat().st_size < 50_000 and record["version"] == 1
    assert record["training"]["seed"] == 0 and record["training"]["scenario"]["users"] == (
        8 if "mimo" in name else 20
    )
    assert record["training"]["overrides"] == [f"experiment={name}"]


@pytest.mark.parametrize("name", ["detector-v1.pt", "run-v1/checkpoints/last.ckpt"])
def test_version_1_still_gives_its_output(name):
    expected = np.load(FIXTURES / "formats" / "detector-v1-outputs.npz")
    output = unrolled.load(FIXTURES / "formats" / name)(expected["y"], expected["h"], 0.05)
    np.testing.assert_allclose(output.mean.detach(), expected[name.rpartition(".")[2]], atol=1e-9)


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_foreign_files_are_refused_and_never_unpickled(tmp_path):
    good = shipped("checkpoints") / "paper-trained.pt"
    record, path = torch.load(good, weights_only=True), tmp_path / "file.pt"
    cases = {
        "more than tensors": RunsCode(tmp_path / "ran"),
        "not a detector": {"weight": torch.ones(2)},
        "version is 2": {**record, "version": 2},
        "do not fit": {**record, "weights": {}},
        "no setting 'width'": {**record, "config": {"width": 3}},
        "NaN": {**record, "weights": {name: torch.nan * value for name, value in record["weights"].items()}},
    }
    for cause, content in cases.items():
        torch.save(content, path)
        with pytest.raises(ValueError, match=cause):
            unrolled.load(path)
    assert not (tmp_path / "ran").exists()
    whole = good.read_bytes()
    for content in (b"", b"text", whole[: len(whole) // 2], whole.replace(b"learn_beta", b"learn_betb")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"truncated|damaged"):
            unrolled.load(path)
    with pytest.raises(ValueError, match="paper-trained"):
        unrolled.load("papr")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise OSError("disk full")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
