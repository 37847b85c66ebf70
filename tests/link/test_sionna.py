"""What we assume of Sionna."""

import math
import sys

import pytest
import torch

import unrolled
from tests.helpers import run_process
from unrolled import FadingScenario, OfdmChannel, Packet
from unrolled.link import sionna_import
from unrolled.link.channels import ofdm


def test_cdls_users_all_move_at_the_given_speed():
    model = ofdm._sionna_model("cdl-c", 300e-9, 222, 4e9, 1)
    speeds = model._get_velocity(50).norm(dim=1)
    torch.testing.assert_close(speeds, torch.full((50,), 222 * 299_792_458 / 4e9))


@pytest.mark.slow
@pytest.mark.usefixtures("short_probe")
def test_cdls_doppler_is_that_of_a_random_direction_in_space(capsys):
    link = FadingScenario(
        32, 1, 2, antennas=1, channel=OfdmChannel("cdl-c", 300e-9, 222), fixed_noise_var=0.1
    )
    h = link.draw(16).fading
    rms = (h.diff(dim=-1).abs().square().mean() / h.abs().square().mean()).sqrt() * 14e3 / (2 * math.pi)
    assert 0.9 * 222 / 2 < rms < 222 / 2**0.5  # between level rays, and users who stay level too
    unrolled.evaluate("mmv-amp", link, "slots", max_frames=1, progress=False).print()
    assert "all users arrive from the same angles" in capsys.readouterr().out


@pytest.mark.slow
def test_importing_it_leaves_the_users_seed_in_force():
    program = """import torch, unrolled
torch.manual_seed(5); wanted = torch.rand(1); torch.manual_seed(5)
unrolled.Scenario(4, 6, 64, "qpsk", "fixed", packet=unrolled.Packet())
print(torch.initial_seed(), torch.rand(1) == wanted)"""
    assert run_process([sys.executable, "-c", program]).stdout.strip() == "5 tensor([True])"


@pytest.mark.parametrize(("bits", "length"), [(40, 60), (8, 26), (20, 39)])
def test_a_size_that_delivers_nothing_is_refused(bits, length):
    with pytest.raises(ValueError, match="fails even without noise"):
        unrolled.Scenario(slots=length, activity="full", packet=Packet(bits))
    sent = torch.randint(2, (8, bits), generator=torch.Generator().manual_seed(1))
    found = Packet(bits).decode(10.0 * (2.0 * Packet(bits).encode(sent, length + 1) - 1))
    assert found.crc_passed.all() and (found.bits == sent).all()


@pytest.mark.parametrize("setting", ["scenario=ofdm", "scenario=packets", "detectors=[kbest]"])
def test_without_it_the_advice_is_the_whole_message(setting, refusal, monkeypatch):
    monkeypatch.setattr(sionna_import, "find_spec", lambda name: None)
    message = refusal("evaluate", setting)
    assert message.endswith("needs Sionna: install the extra unrolled[sionna]") and len(message) < 90
