"""Whatever a user changes, the numbers are those of the changed detector."""

import copy
import gc
import json
import pickle
import shutil
import sys
from functools import partial

import pytest
import torch
from lista import Lista

import unrolled
from tests.helpers import FIXTURES, ROOT, default_dtype, run_process
from tests.own import CHANGED, Negated, built_in
from unrolled import ChannelSet, Scenario, UnrolledDetector, accelerate, parts
from unrolled.evaluation.monte_carlo import batches
from unrolled.evaluation.results import Results
from unrolled.saving.digests import digest

SMALL = Scenario(users=6, chips=8, slots=3)
FRAMES = next(batches(SMALL, 300, 0, "test"))


def evaluate(detectors, scenario=SMALL, **options):
    return unrolled.evaluate(detectors, scenario, **{"max_frames": 300, "progress": False, **options})


def measured(detectors, **options):
    return [point.ser.errors for point in evaluate(detectors, **options).points]


def errors_of(detector):
    return (detector(*FRAMES[:3]).symbols != FRAMES.symbols).sum().item()


@pytest.fixture
def fuse_everything(monkeypatch):
    monkeypatch.setattr(sys.modules[accelerate.__module__], "WORTH_COMPILING", 0)


@pytest.mark.slow
@pytest.mark.usefixtures("fuse_everything")
@pytest.mark.parametrize("change", CHANGED)
def test_a_changed_detector_runs_its_own_code(change):
    detector = CHANGED[change]()
    own, fast = errors_of(detector), accelerate(detector)
    assert own != errors_of(built_in())
    assert not fast.fused and [errors_of(fast)] == measured([detector]) == measured([fast]) == [own]


def test_patched_classes_and_global_hooks_are_seen(monkeypatch):
    fast, forward = accelerate(built_in()), parts.Gamp.forward

    def hook(module, arguments, message):
        return message._replace(q=-message.q) if isinstance(module, parts.Gamp) else None

    with torch.nn.modules.module.register_module_forward_hook(hook):
        hooked = errors_of(built_in())
        assert errors_of(fast) == hooked
    assert fast.fused and hooked > 2 * errors_of(built_in())
    monkeypatch.setattr(parts.Gamp, "forward", lambda self, *given: hook(self, given, forward(self, *given)))
    assert errors_of(accelerate(built_in())) == hooked


@pytest.mark.slow
def test_notes_on_a_built_in_detector_keep_it_fused():
    detector = built_in().double().requires_grad_(False)
    detector.note = "third try"
    assert accelerate(detector).fused and accelerate(torch.compile(detector)).fused


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fast: pickle.loads(pickle.dumps(fast))])
@pytest.mark.parametrize("name", ["paper-trained", "lmmse"])
def test_a_used_accelerated_detector_can_be_copied(duplicate, name):
    fast = accelerate(unrolled.load(name))
    expected, twin = fast(*FRAMES[:3]), duplicate(fast)
    for kernel in getattr(fast, "_kernels", {}).values():
        kernel.model.damping[:] = -5  # the copy must not be reading this storage
    del fast
    gc.collect()
    assert torch.equal(twin(*FRAMES[:3]).mean, expected.mean)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda detector: detector, accelerate])
@pytest.mark.parametrize("change", ["subclass", "pre-hook", "patched forward"])
def test_the_layers_axis_keeps_the_users_forward(wrap, change):
    negated = built_in().layer_outputs(-FRAMES.y, FRAMES.h, FRAMES.noise_var)
    expected = [(output.symbols != FRAMES.symbols).sum().item() for output in negated]
    detector = CHANGED[change]()
    assert measured([wrap(detector)], axis="layers", values=[1, 2, 3, 4]) == expected
    with pytest.raises(ValueError, match="trained for 5 layers"):
        evaluate([wrap(detector)], axis="layers", values=[5])
    assert len(detector.layers) == detector.config.layers == 4


@pytest.mark.parametrize("wrap", [accelerate, torch.compile])
def test_the_layers_axis_sees_through_wrappers(wrap):
    expected = [errors_of(UnrolledDetector(layers)) for layers in (1, 12)]
    assert measured([wrap(UnrolledDetector())], axis="layers", values=[1, 12]) == pytest.approx(
        expected, abs=1
    )


def test_the_layers_axis_on_a_deeper_subclass_a_module_and_a_function():
    assert measured([Negated(2)], axis="layers", values=[5]) == [errors_of(Negated(5))]
    assert measured([Lista(3)], axis="layers", values=[1, 3]) == measured({1: Lista(1), 3: Lista(3)})
    with pytest.warns(UserWarning, match="same at every depth"):
        evaluate([ridge], axis="layers", values=[1])

    class Stale(Lista):
        def forward(self, *arguments):
            return -super().forward(*arguments)

    with pytest.raises(ValueError, match="not what its forward returns"):
        evaluate([Stale()], axis="layers", values=[1])


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["iid", ChannelSet(FRAMES.h[0])])
def test_editing_the_frames_in_place_harms_nobody_else(channel):
    def vandal(y, h, noise_var):
        y.zero_(), h.mul_(3), noise_var.fill_(9)
        return h.mH @ y

    options = {"scenario": Scenario(6, 8, 3, channel=channel), "values": [3, 6]}
    alone = measured(["paper", "genie"], **options)
    beside = measured([vandal, "paper", "genie"], **options)
    assert beside[1:3] + beside[4:] == alone


def test_a_module_is_measured_in_eval_mode_and_left_as_it_was():
    class Dropping(Lista):
        def forward(self, *arguments):
            return torch.nn.functional.dropout(super().forward(*arguments), 0.5, self.training)

    module = Dropping()
    assert measured([module]) == measured([Lista()]) and module.training


@pytest.mark.slow
def test_autocast_and_the_default_dtype_change_no_count():
    detectors = ["paper", "lmmse", "kbest", "oracle-lmmse", "genie", accelerate(built_in())]
    expected = measured(detectors)
    for setting in (torch.autocast("cpu"), default_dtype(torch.float64)):
        with setting:
            assert measured(detectors) == expected


WEIGHT = 0.1


def ridge(y, h, noise_var, weight=None):
    return torch.linalg.solve(h.mH @ h + (weight or WEIGHT) * torch.eye(h.shape[2]), h.mH @ y)


def closure(value):
    return lambda y, h, noise_var: ridge(y, h, noise_var, value["weight"])


class Ridge:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, y, h, noise_var):
        return ridge(y, h, noise_var, self.weight)


FAMILIES = {
    "accelerated": lambda n: accelerate(UnrolledDetector(n)),
    "accelerated lmmse": lambda n: accelerate(type(unrolled.load("lmmse"))(prior_variance=n)),
    "attribute": lambda n: type(unrolled.load("lmmse"))(prior_variance=n),
    "part": lambda n: CHANGED["replaced part" if n == 1 else "other stock part"](),
    "hook": lambda n: CHANGED["hook" if n == 1 else "pre-hook"](),
    "lambda": lambda n: (lambda *given: ridge(*given)) if n == 1 else (lambda *given: -ridge(*given)),
    "partial": lambda n: partial(ridge, weight=n),
    "closure": lambda n: closure({"weight": n}),
    "object": Ridge,
    "method": lambda n: Ridge(n).__call__,
    "decorated": lambda n: torch.no_grad()(closure({"weight": n})),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_folder_resumes_for_the_same_detector_only(family, tmp_path):
    build = FAMILIES[family]
    evaluate({"mine": build(1)}, values=[3], output=tmp_path)
    assert len(evaluate({"mine": build(1)}, values=[6], output=tmp_path).points) == 2
    with pytest.raises(ValueError, match="mine had other code, settings or weights"):
        evaluate({"mine": build(2)}, values=[3], output=tmp_path)


def test_a_receiver_that_runs_every_layer_is_another_detector(tmp_path):
    link, receiver = unrolled.FadingScenario(6, 4, 2), unrolled.load("pilot", layers=2)
    study = {"max_frames": 2, "progress": False, "output": tmp_path}
    unrolled.evaluate({"mine": receiver}, link, **study)
    unrolled.evaluate({"mine": unrolled.accelerate(receiver)}, link, **study)
    with pytest.raises(ValueError, match="mine had other code, settings or weights"):
        unrolled.evaluate({"mine": unrolled.accelerate(receiver, settle=False)}, link, **study)


def test_a_changed_global_makes_another_detector(tmp_path, monkeypatch):
    evaluate([ridge], output=tmp_path)
    monkeypatch.setitem(globals(), "WEIGHT", 5.0)
    with pytest.raises(ValueError, match="other code"):
        evaluate([ridge], output=tmp_path)


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_another_process():
    code = "from tests.own import CHANGED; from unrolled.saving.digests import digest; "
    code += "print(digest([build() for build in CHANGED.values()]))"
    expected = digest([build() for build in CHANGED.values()])
    assert run_process([sys.executable, "-c", code], cwd=ROOT).stdout.strip() == expected


def test_other_channels_of_the_same_power_are_refused(tmp_path):
    evaluate("paper", Scenario(channel=ChannelSet(FRAMES.h[:9])), output=tmp_path)
    with pytest.raises(ValueError, match="channels"):
        evaluate("paper", Scenario(channel=ChannelSet(FRAMES.h[:9].conj())), output=tmp_path)


def test_version_1_results_of_a_function_resume_but_those_of_an_accelerated_detector_do_not(tmp_path):
    record = json.loads((FIXTURES / "formats/results-v1/results.json").read_text())

    def as_stored(*arguments):
        return unrolled.load("paper")(*arguments)

    as_stored.__qualname__ = "ridge"

    def resume(fingerprint, detector):
        record["settings"]["detectors"]["paper"] = fingerprint
        (tmp_path / "results.json").write_text(json.dumps(record))
        return evaluate({"paper": detector, "genie": "genie"}, values=[3], output=tmp_path)

    with pytest.warns(UserWarning, match="only by its name"):
        assert resume("ridge-6f49cdbd80e1", as_stored).points[0].ser.errors == 393
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="made 393 errors and now makes 493"):
        resume("ridge-6f49cdbd80e1", ridge)
    with pytest.raises(ValueError, match="cannot be told"):
        resume("Accelerated-6f49cdbd80e1", accelerate(built_in()))


def test_version_2_results_open_and_resume(tmp_path):
    stored = FIXTURES / "formats/results-v2"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    results = evaluate(["paper-trained", "lmmse"], values=[3, 6], output=tmp_path)
    assert results.points[:2] == Results.read(stored / "results.json").points and len(results.points) == 4


@pytest.mark.parametrize("name", ["somp", "paper", "ep-bpsk"])
def test_a_module_for_other_points_gets_a_warning(name):
    with pytest.warns(UserWarning, match="mine detects bpsk, but the link's modulation is qpsk"):
        evaluate({"mine": accelerate(unrolled.load(name))}, Scenario(4, 6, 2, "qpsk"), max_frames=2)
