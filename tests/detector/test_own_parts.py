"""Users' parts: in the stack, under `check`, and in checkpoints."""

import sys

import numpy as np
import pytest
import torch
from lista import Lista
from ring_slab import RingSlab

import unrolled
from tests.helpers import FIXTURES, doubled, perturbed, same_weights
from tests.own import CHANGED, Independent, MatchedFilter, Twice, built_in
from unrolled import Scenario, UnrolledDetector, parts
from unrolled.detector.inputs import Inputs
from unrolled.parts import Fit, Message

FRAMES = Scenario(users=5, chips=8, slots=3).draw(8)
ARGUMENTS = FRAMES[:3]


def test_built_in_parts_given_as_objects_are_the_named_ones(tmp_path):
    named = UnrolledDetector(
        3,
        linear="ep",
        correction=2,
        slab="constellation",
        constellation="qpsk",
        chain="pooled",
        learn_beta=True,
    )
    given = UnrolledDetector(
        3,
        linear=parts.ExpectationPropagation(correction=2),
        slab=parts.ConstellationSlab("qpsk"),
        chain=parts.MarkovChain(pooled=True, learn_beta=True),
    )
    assert given.config == named.config and unrolled.accelerate(given).fused
    unrolled.save(perturbed(given), tmp_path / "given.pt")
    assert torch.equal(
        unrolled.load(tmp_path / "given.pt")(*ARGUMENTS).mean, perturbed(named)(*ARGUMENTS).mean
    )


def test_each_layer_has_its_own_stage_and_shares_the_rest():
    detector = UnrolledDetector(4, linear=MatchedFilter(), slab=RingSlab(), chain=Independent())
    assert len(list(detector.parameters())) == 4 + 1 + 1 and detector.learns_per_layer
    frames = Scenario(users=4, chips=40, snr_db=15).draw(20)
    assert torch.equal(detector(*frames[:3]).symbols, frames.symbols)


def test_a_layer_class_sets_the_schedule():
    twice, deep = UnrolledDetector(2, layer=Twice), UnrolledDetector(4)
    assert torch.equal(twice(*ARGUMENTS).mean, deep(*ARGUMENTS).mean)


def test_the_ring_slab_matches_integration():
    q, v_q = torch.tensor([0.3, -0.8]).double().view(2, 1, 1, 1), torch.full((1, 1, 1, 1), 0.2).double()
    fit = RingSlab(1.2).fit(Message(q, v_q, q, v_q, q, v_q), q)
    points = 1.2 * np.exp(2j * np.pi * np.arange(500) / 500)
    ratios = np.exp((abs(0.3 - 0.8j) ** 2 - abs(0.3 - 0.8j - points) ** 2) / 0.4)
    mean = np.average(points, weights=ratios)
    assert fit.evidence.item() == pytest.approx(np.log(ratios.mean()))
    assert complex(*fit.mean.flatten().tolist()) == pytest.approx(mean)
    assert 2 * fit.variance.item() == pytest.approx(np.average(abs(points - mean) ** 2, weights=ratios))


def test_a_parts_memory_estimate_counts():
    class Hungry(RingSlab):
        def working_values(self, job):
            return 10**14 * job.frames

    with pytest.raises(MemoryError):
        UnrolledDetector(slab=Hungry())(*ARGUMENTS)


def test_the_default_loss_of_a_real_slab_ignores_the_missing_part():
    detector = UnrolledDetector(2, slab="constellation")
    *_, last = detector.unroll(detector.observe(Inputs.of(*ARGUMENTS)))
    real, target = last.posterior, parts.Target.of(FRAMES, detector.constellation)
    padded = real._replace(mean=torch.cat([real.mean, 0 * real.mean]))
    assert parts.Slab().loss(real, target) == parts.Slab().loss(padded, target)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slab": RingSlab}, "instance of unrolled.parts.Slab"),
        ({"linear": RingSlab()}, "LinearStage"),
        ({"layer": RingSlab}, "Layer"),
        ({"linear": MatchedFilter(), "learn_damping": True}, "give it to MatchedFilter"),
        ({"slab": RingSlab(), "gamma_prior": (2, 2)}, "give it to RingSlab"),
        ({"slab": "sbl", "chain": Independent()}, "takes no chain"),
        ({"slab": "sbl", "learn_beta": True}, "learn_beta needs a chain"),
        ({"slab": "constellation", "learn_gamma": True}, "learn_gamma needs slab=gaussian"),
        ({"slab": parts.ConstellationSlab("qpsk"), "constellation": "bpsk"}, "built on qpsk"),
    ],
)
def test_nothing_that_is_asked_for_is_ignored(options, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledDetector(**options)


def test_a_stage_that_cannot_estimate_the_noise_does_not_pretend_to():
    with pytest.raises(ValueError, match="MatchedFilter needs noise_var"):
        UnrolledDetector(linear=MatchedFilter())(FRAMES.y, FRAMES.h)


def test_altered_keeps_a_users_code_or_refuses():
    ring = perturbed(UnrolledDetector(3, slab=RingSlab()))
    other = ring.altered(learn_beta=True, layers=2)
    assert torch.allclose(other(*ARGUMENTS).mean, ring.layer_outputs(*ARGUMENTS)[1].mean, atol=1e-4)
    assert type(CHANGED["subclass"]().altered(constellation="qpsk")).__name__ == "Negated"
    with pytest.raises(ValueError, match="only their number"):
        CHANGED["replaced part"]().altered(constellation="qpsk")


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        parts.Gamp(learn_damping=True),
        parts.ExpectationPropagation(learn_calibration=True),
        parts.GaussianSlab(learn_gamma=True),
        parts.ConstellationSlab("qpsk"),
        parts.SparseBayesSlab(),
        parts.MarkovChain(learn_beta=True),
        Independent(),
        Twice,
    ],
    ids=lambda part: type(part).__name__,
)
def test_check_passes_sound_parts(part):
    assert parts.check(part) is None


def spoiled(change):
    class Spoiled(RingSlab):
        def fit(self, message, beliefs):
            return change(super().fit(message, beliefs), message)

    return Spoiled()


class FixedVariance(parts.Gamp):
    def forward(self, system, last, posterior):
        return super().forward(system, last._replace(noise_var=last.noise_var + 0.1), posterior)


class Idle(RingSlab):
    def __init__(self):
        super().__init__()
        self.spare = torch.nn.Parameter(torch.ones(1))


class FixedStep(Lista):
    def layer_outputs(self, y, h, noise_var):
        return [self.log_step.sum() * self.log_gain.exp().sum() * self.log_threshold.sum() * (h.mH @ y)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "cause"),
    [
        (
            spoiled(lambda fit, _: fit._replace(evidence=fit.evidence[None])),
            r"shapes: .*evidence.*\[K, J, F\]",
        ),
        (spoiled(lambda fit, _: fit._replace(variance=fit.variance[0])), "shapes: .*variance"),
        (spoiled(lambda fit, _: fit._replace(mean=fit.mean.double())), "shapes: .*float64"),
        (spoiled(lambda fit, _: tuple(fit)), "must return a Fit"),
        (spoiled(lambda fit, _: Fit(fit.evidence.exp() - fit.evidence.exp(), *fit[1:])), "finite: .*NaN"),
        (
            spoiled(lambda fit, m: Fit(fit.evidence + m.q.square().sum(0).sqrt(), *fit[1:])),
            "gradients: .*y is 0",
        ),
        (spoiled(lambda fit, _: fit._replace(mean=fit.mean.detach())), "gradients: .*detached"),
        (spoiled(lambda fit, _: Fit(fit.evidence - fit.evidence.mean(), *fit[1:])), "frames: "),
        (Idle(), "no gradient reaches .*spare"),
        (FixedVariance(), "scale: "),
        (FixedStep(), "scale: "),
        (parts.Chain(), "needs forward"),
    ],
)
def test_check_names_each_fault(part, cause):
    with pytest.raises(ValueError, match=cause):
        parts.check(part)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGED)
def test_a_changed_detector_loads_only_with_its_code(change, tmp_path):
    detector, path = perturbed(CHANGED[change](), seed=1), tmp_path / "detector.pt"
    unrolled.save(detector, path)
    for code in (None, built_in()):
        with pytest.raises(ValueError, match="needs the code"):
            unrolled.load(path, code=code)
    loaded = unrolled.load(path, code=CHANGED[change]())
    assert same_weights(loaded, detector)
    assert torch.equal(loaded(*ARGUMENTS).mean, detector(*ARGUMENTS).mean)


def test_the_parts_alone_are_enough_and_are_held_to_their_settings(tmp_path):
    detector = perturbed(
        UnrolledDetector(2, linear=MatchedFilter(0.5), slab=RingSlab(), layer=Twice, learn_beta=True)
    )
    unrolled.save(detector, path := tmp_path / "detector.pt")
    slab = RingSlab()
    loaded = unrolled.load(path, code=[slab, Twice, MatchedFilter(0.5)])
    assert torch.equal(loaded(*ARGUMENTS).mean, detector(*ARGUMENTS).mean) and not slab.radius.raw.any()
    for code, cause in [
        ([RingSlab, Twice], "built from MatchedFilter and RingSlab"),
        ([RingSlab, MatchedFilter(0.5)], "Layer, not Twice"),
        ([RingSlab, Twice, MatchedFilter], "step is 0.7, not 0.5"),
    ]:
        with pytest.raises(ValueError, match=cause):
            unrolled.load(path, code=code)
    with pytest.raises(ValueError, match="takes no code"):
        unrolled.load("paper-trained", code=RingSlab)


def test_loading_imports_nothing_that_a_file_names(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Slab: ...")
    monkeypatch.syspath_prepend(tmp_path)
    unrolled.save(UnrolledDetector(slab=RingSlab()), path := tmp_path / "detector.pt")
    record = torch.load(path, weights_only=True)
    for slab in ("planted.Slab", "<planted.Slab>", {"_target_": "planted.Slab"}):
        torch.save({**record, "config": {**record["config"], "slab": slab}}, path)
        with pytest.raises(ValueError, match="cannot load"):
            unrolled.load(path)
    assert "planted" not in sys.modules


@pytest.mark.parametrize("wrap", [torch.compile, unrolled.accelerate, torch.nn.DataParallel])
def test_a_wrapped_detector_is_saved_as_itself(wrap, tmp_path):
    unrolled.save(wrap(built_in()), tmp_path / "detector.pt")
    assert same_weights(unrolled.load(tmp_path / "detector.pt"), built_in())


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    detector = built_in()
    detector.training_record = {"scenario": Scenario()}
    with pytest.raises(ValueError, match="Scenario"):
        unrolled.save(detector, tmp_path / "detector.pt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "code"), [("ring", RingSlab), ("lista", Lista(3))])
def test_version_1_modules_still_give_their_output(name, code):
    expected = np.load(FIXTURES / "formats/module-v1-outputs.npz")[name]
    output = unrolled.load(FIXTURES / f"formats/module-v1-{name}.pt", code=code)(*doubled(FRAMES))
    np.testing.assert_allclose((output if name == "lista" else output.mean).detach(), expected, atol=1e-4)
