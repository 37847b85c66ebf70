"""A new kind of link is a link and a `Kind`. Training, studies and the commands need no change."""

import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch import Tensor, nn

import unrolled
from tests.helpers import TINY
from unrolled import Results, Scenario
from unrolled.detect.captures.capture import Roles
from unrolled.kinds.base import Kind
from unrolled.kinds.estimate import Estimate, by_name, of_symbols


class Energies(NamedTuple):
    """A receiver that hears only each chip's energy, and knows each user's."""

    y: Tensor
    powers: Tensor
    noise_var: Tensor
    symbols: Tensor

    side_information = property(lambda self: {})


def miscounted(out, frames):
    is_off = frames.symbols.sum(1) != out.symbols.sum(1)
    return is_off.sum(1), torch.ones_like(is_off).sum(1)


class NonCoherent(Kind):
    name, purpose, rival = "energies", "energy detection", "the matched filter"
    metrics = by_name(
        of_symbols("ser", "activity error rate"), unrolled.Metric("count", miscounted, "miscounted slots")
    )
    references = {"nobody": lambda frames, *_: Estimate(0 * frames.symbols)}  # noqa: RUF012
    roles, has_symbols = Roles("powers", lambda _: ("powers", [])), False

    def default_detectors(self, link):
        return ["nobody"]

    def estimate(self, output, y, matrix, constellation):
        return Estimate((output > 0).to(torch.complex64), activity=output.sigmoid())

    def loss(self, output, frames, constellation):
        return nn.functional.binary_cross_entropy_with_logits(output, frames.symbols.real)

    def analytic(self, link):
        return Threshold()


@dataclass(frozen=True)
class EnergyLink(Scenario):
    link_kind = NonCoherent()

    def _transmit(self, sent, generator, stream):
        frames = super()._transmit(sent, generator, stream)
        powers, active = frames.h.abs().square(), (frames.symbols != 0).float()
        y = powers @ active + (frames.y - frames.h @ frames.symbols).abs().square()
        return Energies(y, powers, frames.noise_var, active.to(torch.complex64))


class Threshold(nn.Module):
    link_kind = EnergyLink.link_kind

    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(1.5))

    def forward(self, y, powers, noise_var):
        return 8 * (torch.linalg.pinv(powers.real) @ y.real - self.level)


@pytest.mark.slow
def test_it_is_trained_measured_drawn_and_run_on_a_file(command, refusal, tmp_path, monkeypatch):
    link = "~scenario", f"+scenario={{_target_:{__name__}.EnergyLink,users:4,chips:12}}"
    module = "~detector", f"+detector._target_={__name__}.Threshold", "optimizer.learning_rate=0.25"
    printed = command("train", *link, *module, *TINY[4:], "test.snr_db=20", "output=run").out
    assert "Activity error rate" in printed and "analytic: the matched filter" in printed

    trained, frames = unrolled.load("run/detector.pt", code=Threshold), EnergyLink(4, 12, snr_db=20).draw(20)
    mine, nobody = unrolled.evaluate(
        [trained, "nobody"], EnergyLink(4, 12, snr_db=20), max_frames=50, progress=False
    ).points
    assert mine.rates["count"].errors < nobody.rates["count"].errors / 5

    assert "miscounted slots" in command("evaluate", *link, "values=9", "max_frames=9", "output=out").out
    assert "energy detection" in refusal("evaluate", *link, "detectors=paper")

    np.savez("in.npz", y=frames.y, powers=frames.powers, symbols=frames.symbols)
    printed = command(
        "detect",
        "in.npz",
        "-o",
        "found.csv",
        "--detector",
        "run/detector.pt",
        "--code",
        f"{__name__}.Threshold",
    )
    assert "powers from powers" in printed.out and "in 480 decisions" in printed.out

    monkeypatch.delitem(sys.modules, __name__)  # its results open without its code
    assert Results.read("out").figure("count").axes[0].get_ylabel() == "Miscounted slots"
