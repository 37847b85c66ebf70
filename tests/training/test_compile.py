import os

import pytest
import torch
from torch._dynamo.utils import counters

import unrolled
from tests.helpers import KINDS, TINY, UNROLLED, assert_rounds_like, perturbed, run_process
from unrolled import Scenario, UnrolledDetector
from unrolled.training.data import Batch
from unrolled.training.objective import Objective


@pytest.mark.slow
def test_compiled_gradients_match_eager_from_one_graph_for_all_layers(caplog, monkeypatch):
    monkeypatch.setattr("torch._inductor.config.cpp.vec_isa_ok", True)  # spares its trial compilations
    detector = perturbed(UnrolledDetector(4, **KINDS["gamp-gaussian"]))
    eager, compiled = Objective(detector, 0.1), Objective(detector, 0.1, compile=True)
    counters.clear()
    for index in range(2):
        frames = Scenario(users=5, chips=6, slots=2).draw(16, index=index)

        def gradient(objective, scale=1.0, dtype=torch.complex64, frames=frames):
            y, h = (scale * values.to(dtype) for values in frames[:2])
            batch = Batch(frames._replace(y=y, h=h), scale**2 * frames.noise_var)
            return torch.cat(torch.autograd.grad(objective(batch), list(detector.parameters())))

        roundings = [gradient(eager, scale) for scale in torch.linspace(1, 1.9, 8).tolist()]
        assert_rounds_like(gradient(compiled), roundings, gradient(eager, dtype=torch.complex128))
    assert counters["stats"]["unique_graphs"] == 1 and "eager mode" not in caplog.text


@pytest.mark.slow
def test_without_a_compiler_it_says_so_and_trains(tmp_path, command):
    environment = {
        **os.environ,
        "CXX": str(tmp_path / "none"),
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache"),
    }
    done = run_process(
        [*UNROLLED, "train", *TINY, "scenario.slots=1", "compile=true", "output=fell"],
        cwd=tmp_path,
        env=environment,
    )
    assert "runs in eager mode" in done.stdout + done.stderr and "trained/analytic" in done.stdout
    command("train", *TINY, "scenario.slots=1", "output=plain")
    fell, plain = (unrolled.load(tmp_path / name / "detector.pt").state_dict() for name in ("fell", "plain"))
    torch.testing.assert_close(fell, plain, rtol=1e-3, atol=1e-4)
