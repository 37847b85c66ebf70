"""With nothing learnable, the detector is the paper's algorithm."""

from itertools import pairwise, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.detector import reference
from tests.helpers import FIXTURES, doubled
from unrolled import Scenario, UnrolledDetector
from unrolled.detector.chains.markov import Evidence, Weights, expected_counts, from_other_slots
from unrolled.detector.inputs import Inputs


def quantities(detector, y, h, noise_var):
    """Each layer's, named as in the vectors."""
    states = detector.unroll(detector.observe(Inputs.of(y, h, noise_var)))
    for state, output in zip(states, detector.layer_outputs(y, h, noise_var), strict=True):
        inner = {
            "q": torch.complex(*state.message.q),
            "v_q": 2 * state.message.v_q[0],
            "pi_in": state.evidence.sigmoid(),
            "pi_out": state.chain.log_odds.sigmoid(),
            **dict(zip("efcd", state.chain.beliefs[:2].flatten(0, 1), strict=True)),
            **dict(zip(("epsilon", "eta"), state.posterior.beliefs, strict=True)),
        }
        ours = {key: value[..., 0] for key, value in inner.items()}
        yield ours | {"mean": output.mean, "variance": output.variance, "activity": output.activity}


def assert_layers_agree(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        for key, value in ours.items():
            np.testing.assert_allclose(value, theirs[key], rtol=0, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", ["paper", "one_slot", "other_priors", "low_snr_qpsk"])
def test_every_quantity_of_every_layer_matches_the_vectors(name):
    vectors = np.load(FIXTURES / "vectors" / f"{name}.npz")
    priors = {"gamma_prior": vectors["prior"][:2].tolist(), "beta_prior": vectors["prior"][2:].tolist()}
    arguments = vectors["y"], vectors["h"], float(vectors["noise_var"])
    ours = list(quantities(UnrolledDetector(6, **priors), *arguments))
    stored = [{key: vectors[key][layer] for key in ours[0]} for layer in range(6)]
    assert_layers_agree(ours, stored)
    assert_layers_agree(reference.iterations(*arguments, 6, **priors), stored)


@pytest.mark.slow
@given(
    sizes=st.tuples(st.integers(2, 24), st.integers(8, 32), st.integers(1, 8)),
    modulation=st.sampled_from(["bpsk", "qpsk", "16qam"]),
    snr_db=st.floats(-5, 6),  # the reference has no guard against underflow
    counts=st.lists(st.floats(0.5, 8), min_size=6, max_size=6),
    seed=st.integers(0, 1000),
)
def test_every_quantity_matches_the_paper_written_out_in_numpy(sizes, modulation, snr_db, counts, seed):
    y, h, noise_var = (part[0] for part in doubled(Scenario(*sizes, modulation, snr_db=snr_db).draw(1, seed)))
    priors = {"gamma_prior": counts[:2], "beta_prior": counts[2:]}
    assert_layers_agree(
        quantities(UnrolledDetector(10, **priors), y, h, noise_var),
        reference.iterations(y.numpy(), h.numpy(), noise_var.item(), 10, **priors),
    )


@given(slots=st.integers(1, 6), seed=st.integers(0, 1000))
def test_the_chain_matches_enumeration(slots, seed):
    random = np.random.default_rng(seed)
    evidence, weights = random.uniform(0.01, 0.99, slots), random.uniform(0.05, 1, 5)
    position = {(0, 1): 0, (0, 0): 1, (1, 0): 2, (1, 1): 3}
    marginals, counts, total = np.zeros(slots), np.zeros(6), 0
    for states in product((0, 1), repeat=slots):
        steps = [position[pair] for pair in pairwise(states)]
        weight = (
            weights[4] ** states[0] * weights[steps].prod() * np.where(states, evidence, 1 - evidence).prod()
        )
        total += weight
        marginals += weight * np.array(states)
        np.add.at(counts, [*steps, 5 - states[0]], weight)

    log_odds = torch.tensor(evidence).logit()
    given = Evidence.of(log_odds.view(1, -1, 1)), Weights.of(torch.tensor([*weights, 1]).log().view(6, 1, 1))
    activity = (from_other_slots(*given).flatten() + log_odds).sigmoid()
    np.testing.assert_allclose(activity, marginals / total, atol=1e-12)
    np.testing.assert_allclose(expected_counts(*given).flatten(), counts / total, atol=1e-12)


@pytest.mark.parametrize(
    "option",
    [
        {"learn_damping": True},
        {"learn_damping": True, "tie_damping": True},
        {"learn_beta": True},
        {"learn_gamma": True},
        {"learn_calibration": True},
    ],
)
def test_each_option_starts_analytic_and_has_a_gradient(option):
    frames = Scenario().draw(4)
    detector = UnrolledDetector(4, **option)
    output = detector(*doubled(frames))
    assert torch.allclose(output.mean, UnrolledDetector(4)(*doubled(frames)).mean, rtol=0, atol=1e-12)
    (output.mean - frames.symbols).abs().square().sum().backward()
    gradients = [parameter.grad.abs().max() for parameter in detector.parameters()]
    assert gradients and min(gradients) > 1e-6


def test_parameters_are_shared_as_the_options_say():
    def count(**options):
        return sum(parameter.numel() for parameter in UnrolledDetector(10, **options).parameters())

    assert count() == 0
    assert (count(learn_damping=True), count(learn_damping=True, tie_damping=True)) == (30, 3)
    assert (count(learn_beta=True), count(learn_gamma=True)) == (4, 2)
