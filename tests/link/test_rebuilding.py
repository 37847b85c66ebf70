"""An axis over a piece gives what the user would get by building that piece at each value."""

import pytest
import torch
from torch import nn

from unrolled import Scenario


class Measured(nn.Module):
    def __init__(self, rho=0.0):
        super().__init__()
        self.rho, self.gain, self.taps = rho, 1.0, None
        self.register_buffer("powers", torch.ones(20))
        self.register_buffer("tilt", torch.randn(30, 1), persistent=False)
        self.register_buffer("mixing", torch.eye(30) + rho * torch.eye(30).roll(1, 0))
        self.cache = None

    def forward(self, link, frames, generator):
        if self.cache is None:
            self.cache = (1 - self.rho) * self.mixing.cfloat()
        h = self.cache @ torch.randn(frames, 30, 20, dtype=torch.complex64, generator=generator)
        return self.gain * h * self.tilt * self.powers.sqrt() * (1 + self.training)


def prepared(rho):
    piece = Measured(rho).eval()
    piece.load_state_dict({"powers": torch.logspace(-2, 0, 20)}, strict=False)
    piece.tilt, piece.gain = torch.linspace(1, 2, 30)[:, None], 3.0
    return piece


def test_what_was_set_stays_and_what_is_derived_follows():
    link = Scenario(channel=prepared(0.0))
    link.draw(1)  # which fills the cache
    for rho in (0.0, 0.5):
        assert torch.equal(
            link.changed({"channel.rho": rho}).draw(3).y, Scenario(channel=prepared(rho)).draw(3).y
        )


def test_random_buffers_stay_too():
    link = Scenario(channel=Measured())
    assert torch.equal(link.changed({"channel.rho": 0.5}).channel.tilt, link.channel.tilt)


class Plain:
    def __init__(self, rho=0.0):
        self.rho, self.table = rho, None

    def __call__(self, link, frames, generator):
        h = torch.randn(frames, 30, 20, dtype=torch.complex64, generator=generator)
        return (h + self.rho * h.roll(1, 1)) * (1 if self.table is None else self.table)


def test_a_table_that_was_filled_in_later_stays():
    pieces = Plain(), Plain(0.5)
    for piece in pieces:
        piece.table = torch.linspace(0.1, 1, 20)
    changed = Scenario(channel=pieces[0]).changed({"channel.rho": 0.5})
    assert torch.equal(changed.draw(3).y, Scenario(channel=pieces[1]).draw(3).y)


def test_what_cannot_be_kept_is_refused():
    hooked, overwritten = Measured(), Measured()
    hooked.register_forward_hook(lambda module, given, h: h.roll(1, 2))
    overwritten.mixing *= 2
    for piece, cause in ((hooked, "such as a hook"), (overwritten, "its mixing follows from rho")):
        with pytest.raises(ValueError, match=cause):
            Scenario(channel=piece).changed({"channel.rho": 0.5})
