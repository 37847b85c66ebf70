"""A chain of one's own: in a shipped detector, under the check, and in training."""

import pytest
import torch
from torch import nn
from window_chain import WindowChain

import unrolled
from tests.helpers import ROOT, TINY
from unrolled import parts
from unrolled.earlier import CHAINS_AS_PRIORS
from unrolled.training.optimizers import learning_rates
from unrolled.training.settings import OptimizerSettings


class Echo(parts.Chain):
    def forward(self, evidence, last):
        return last._replace(log_odds=2 * (evidence / 2).tanh())


class Smoothing(parts.Chain):
    """It starts at zero, and its kernel covers the slot itself."""

    def __init__(self):
        super().__init__()
        self.kernel = nn.Parameter(torch.zeros(1, 1, 3, 1))

    def forward(self, evidence, last):
        smooth = nn.functional.conv2d(evidence.tanh()[:, None], self.kernel, padding=(1, 0))
        return last._replace(log_odds=smooth[:, 0])


class Posterior(parts.MarkovChain):
    def forward(self, evidence, last):
        state = super().forward(evidence, last)
        return state._replace(log_odds=state.log_odds + evidence.clamp(-9, 9))


ONLY_THAT = ("shapes", "finite", "gradients", "scale", "frames")


@pytest.mark.parametrize("chain", [Echo, Smoothing, Posterior])
def test_a_chain_that_counts_a_slots_own_evidence_fails_the_check(chain):
    with pytest.raises(ValueError, match=r"extrinsic: .* counts twice"):
        parts.check(chain(), skip=ONLY_THAT)


def test_evidence_may_come_back_through_the_frames_statistics():
    parts.check(WindowChain())
    for chain in ("per-user", "pooled", "independent"):
        parts.check(unrolled.UnrolledDetector(2, chain=chain), skip=ONLY_THAT)


def test_it_takes_the_weights_of_the_other_parts():
    shipped, chain = unrolled.load("ep-bpsk"), WindowChain()
    before = chain.network[0].weight.clone()
    mine = unrolled.load("ep-bpsk").altered(chain=chain)
    with torch.no_grad():
        mine.layers[3].linear.damping.raw.zero_()
    mine.take_weights(shipped)
    assert torch.equal(mine.layers[3].linear.damping.raw, shipped.layers[3].linear.damping.raw)
    assert torch.equal(mine.layers[0].chain.network[0].weight, before)
    with pytest.raises(ValueError, match=r"layers.0.chain.prior.raw.*altered\(chain="):
        shipped.altered(learn_beta=False).take_weights(shipped)


def test_it_learns_at_the_rate_of_networks_unless_its_run_began_at_another():
    mine, settings = unrolled.load("paper-trained").altered(chain=WindowChain()), OptimizerSettings()
    weight, gamma = mine.layers[0].chain.network[0].weight, mine.layers[0].slab.eta.raw
    now, earlier = learning_rates(mine, settings), learning_rates(mine, settings, CHAINS_AS_PRIORS)
    assert (now[weight], now[gamma]) == (settings.correction_rate, settings.prior_rate)
    assert earlier[weight] == settings.prior_rate
    assert list(mine.layers[0].chain.learned_values()) == ["network_rms"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_closing_report")
def test_start_from_takes_it(command):
    conf = "--config-dir", ROOT / "examples/conf", "detector=window", "start_from=ep-bpsk"
    command("train", *conf, *TINY[:3], *TINY[4:], "optimizer.damping_rate=1e-9", "output=run")
    trained = unrolled.load("run/detector.pt", code=WindowChain()).learned_values()
    shipped = unrolled.load("ep-bpsk").learned_values()
    assert trained["damping_mean/layer_05"] == pytest.approx(shipped["damping_mean/layer_05"], abs=1e-4)
