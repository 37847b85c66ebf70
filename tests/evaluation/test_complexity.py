"""Parameters and operations, against counts by hand. The time is only checked to be there."""

import csv

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import unrolled
from tests.helpers import FIXTURES
from unrolled import FadingScenario, Scenario, UnrolledDetector
from unrolled.evaluation.operations import OperationCounter

N, K, J = 8, 6, 3
LINK, EDGES = Scenario(K, N, J), torch.tensor([0, 1, 1, 0])


def test_zero_forcing_costs_what_the_textbook_says():
    def zero_forcing(y, h, noise_var):
        return torch.linalg.solve(h.mH @ h, h.mH @ y)

    by_hand = 4 * (2 * K * K * N + 2 * K * J * N + 2 * K**3 / 3 + 2 * K * K * J)
    found = unrolled.complexity(zero_forcing, LINK, 5)
    assert (found.parameters, found.flops, found.frames) == (
        0,
        pytest.approx(by_hand),
        5,
    ) and found.seconds > 0


@pytest.mark.parametrize(
    ("work", "flops"),
    [
        (lambda x: x.exp() + x, 2 * 32),
        (lambda x: torch.addcmul(x, x, x).sum(), 3 * 32),
        (lambda x: x.clone().T.flip(0).reshape(-1), 0),
        (lambda x: torch.complex(x, x) * 1j, 6 * 32),
        (lambda x: x.softmax(-1), 5 * 32),  # the largest, subtracted, exp, the sum, divided
        (lambda x: torch.fft.fft(torch.complex(x, x)), 4 * 5 * 8 * 3),
        (lambda x: torch.linalg.cholesky(torch.eye(6).expand(5, 6, 6)), 5 * 6**3 / 3),
        (lambda x: torch.linalg.solve_triangular(torch.eye(4), x.expand(3, 4, 8), upper=True), 3 * 16 * 8),
        (lambda x: torch.zeros(2, 8).index_add(0, EDGES, x), 32),
        (lambda x: torch.zeros(2, 8).scatter_add(0, EDGES[:, None].expand(4, 8), x), 32),
        (lambda x: torch.zeros(2, 8).scatter_reduce(0, EDGES[:, None].expand(4, 8), x, "amax"), 32),
        (lambda x: torch.zeros(2, 8).index_put((EDGES,), x, accumulate=True), 32),
        (lambda x: torch.zeros(2, 8).index_put((EDGES,), x), 0),
        (lambda x: torch.einsum("ab,cb->ac", x, x), 2 * 4 * 4 * 8),
        (lambda x: x @ x.mT, 2 * 4 * 4 * 8),
    ],
)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_each_kind_of_operation(work, flops, mode):
    values = torch.ones(4, 8)
    with mode(), OperationCounter() as counter:
        work(values)
    assert (counter.flops, counter.unknown) == (pytest.approx(flops), set())


def test_a_networks_products_are_those_of_pytorchs_counter():
    network, values = nn.Sequential(nn.Conv1d(2, 3, 3), nn.Flatten(), nn.Linear(18, 5)), torch.ones(4, 2, 8)
    with FlopCounterMode(display=False) as theirs, OperationCounter() as ours:
        network(values)
    assert ours.flops == theirs.get_total_flops()


def test_each_layer_adds_the_same_and_ep_has_its_solves():
    gamp = [unrolled.complexity(UnrolledDetector(layers), LINK, 4).flops for layers in (2, 3, 4)]
    assert gamp[2] - gamp[1] == pytest.approx(gamp[1] - gamp[0]) and gamp[1] - gamp[0] > 20 * N * K * J
    ep = [unrolled.complexity(UnrolledDetector(layers, linear="ep"), LINK, 4).flops for layers in (2, 3)]
    assert ep[1] - ep[0] > J * (2 * K) ** 3


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("paper-trained", 10 * 3 + 4 + 2),
        ("list-bpsk", 16 * 3 + 6 + 132),
        ("vamp-bpsk-analytic", 0),
        ("lmmse", 0),
    ],
)
def test_every_operation_of_our_detectors_has_a_rule(name, parameters):
    found = unrolled.complexity(name, LINK, 2)
    assert found.parameters == parameters and found.flops > 8 * N * K * J


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_receivers_operations_are_the_same_on_the_fast_path():
    link, receiver = (
        FadingScenario(K, N, J, payload="data", activity="full"),
        unrolled.load("joint-bpsk", layers=2),
    )
    plain, fast = (unrolled.complexity(own, link, 2) for own in (receiver, unrolled.accelerate(receiver)))
    assert plain[:2] == fast[:2] and plain.flops > 2 * N**3


def test_what_cannot_be_counted_is_said():
    assert unrolled.complexity(lambda y, h, _: np.linalg.pinv(h.numpy()) @ y.numpy(), LINK, 2).flops is None
    with pytest.warns(UserWarning, match="leave out linalg_matrix_exp"):
        unrolled.complexity(lambda y, h, _: torch.matrix_exp(h.mH @ h) @ h.mH @ y, LINK, 2)


def test_the_command_writes_its_table(command, tmp_path):
    printed = command(
        "complexity", "detectors=[paper-trained,genie]", "frames=2", "accelerated=false", "output=."
    ).out
    now, stored = (
        list(csv.DictReader(path.open()))
        for path in (tmp_path / "complexity.csv", FIXTURES / "formats/complexity-v1.csv")
    )
    assert list(now[0]) == list(stored[0]) and now[0]["parameters"] == "36" and "genie" in printed
    assert float(now[0]["flops"]) == unrolled.complexity("paper-trained", frames=2).flops


def test_the_count_does_not_move_with_the_batch():
    weights = torch.ones(K, K, dtype=torch.complex64)

    def with_shared_work(y, h, noise_var):
        return (weights @ weights) @ (h.mH @ y)

    counts = {unrolled.complexity(with_shared_work, LINK, frames).flops for frames in (1, 7)}
    assert counts == {8 * K * J * (N + K)}
    assert len({unrolled.complexity("somp", LINK, frames).flops for frames in (1, 64)}) == 1
