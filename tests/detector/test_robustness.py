import pytest
import torch

from tests.helpers import KINDS, doubled, perturbed
from unrolled import Scenario, UnrolledDetector

every_kind = pytest.mark.parametrize("kind", KINDS)


def finite_output(detector, y, h, noise_var):
    y, h = y.clone().requires_grad_(), h.clone().requires_grad_()
    output = detector(y, h, noise_var)
    assert all(value.isfinite().all() for value in output.tensors().values())
    assert (output.variance >= 0).all() and ((output.activity >= 0) & (output.activity <= 1)).all()
    loss = torch.view_as_real(output.mean).square().sum() + output.variance.sum() + output.activity.sum()
    assert all(
        gradient.isfinite().all() for gradient in torch.autograd.grad(loss, [y, h, *detector.parameters()])
    )
    return output


CASES = ["nobody", "everybody", "one slot", "zero column", "twins", "rank one", "overloaded"]
SNRS = [-10, 20, 60]
# Every kind meets every case, and the SNRs take turns, so that each meets every kind and every case too.
PAIRWISE = [
    (kind, SNRS[(row + column) % len(SNRS)], case)
    for row, kind in enumerate(KINDS)
    for column, case in enumerate(CASES)
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "snr_db", "case"), PAIRWISE)
def test_hard_cases_give_sound_outputs_and_finite_gradients(kind, snr_db, case):
    detector = UnrolledDetector(6, **KINDS[kind])
    changes = {
        "everybody": {"activity": "full", "p_active": 1},
        "one slot": {"slots": 1},
        "overloaded": {"chips": 3},
    }
    sizes = {"users": 8, "chips": 10, "slots": 3, **changes.get(case, {})}
    frames = Scenario(snr_db=snr_db, modulation=detector.config.constellation, **sizes).draw(6)
    h, noise = frames.h.clone(), frames.y - frames.h @ frames.symbols
    if case == "zero column":
        h[..., 2] = 0
    elif case == "twins":
        h[..., 2] = h[..., 3]
    elif case == "rank one":
        h = h[..., :1] * h[:, :1]
    y = noise if case == "nobody" else h @ frames.symbols + noise
    for noise_var in (frames.noise_var, None):
        output = finite_output(detector, y, h, noise_var)
        if output.probabilities is not None:
            alphabet = detector.constellation.alphabet()
            torch.testing.assert_close(
                output.mean, output.probabilities.cfloat() @ alphabet, rtol=0, atol=1e-4
            )
        if case == "zero column":  # y says nothing of this user
            assert output.mean[:, 2].abs().max() < 1e-3
        if case == "nobody" and snr_db > 0 and noise_var is not None:
            assert not output.symbols.any()


@pytest.mark.slow
@every_kind
def test_all_zero_input_is_silence(kind):
    detector = UnrolledDetector(**KINDS[kind])
    y, h = torch.zeros(5, 3), Scenario(users=4, chips=5).draw(1).h[0]
    for noise_var in (1e-3, None):
        output = detector(y, h, noise_var)
        assert not output.symbols.any() and not output.diverged
        assert detector(y, 0 * h, noise_var).mean.abs().max() < 1e-6


@every_kind
@pytest.mark.parametrize("raw", [-1e4, 1e4])
def test_ranges_hold_whatever_the_raw_parameters(kind, raw):
    detector = UnrolledDetector(3, **KINDS[kind])
    for parameter in detector.parameters():
        parameter.data.fill_(raw)
    output = detector(*Scenario().draw(4)[:3])
    assert (output.variance >= 0).all() and output.activity.isfinite().all()


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("chips", [2, 4])
@pytest.mark.parametrize("knows_noise", [True, False])
def test_gradcheck(kind, chips, knows_noise):
    detector = perturbed(UnrolledDetector(2, **KINDS[kind])).double()
    y, h, noise_var = doubled(Scenario(users=5 if chips == 2 else 3, chips=chips, slots=3, snr_db=3).draw(2))
    names, values = zip(*detector.named_parameters(), strict=True)

    def run(y, h, noise_var, *values):
        arguments = y, h, noise_var if knows_noise else None
        output = torch.func.functional_call(detector, dict(zip(names, values, strict=True)), arguments)
        return output.mean, output.variance, output.activity

    inputs = [value.detach().requires_grad_() for value in (y, h, noise_var, *values)]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
