import numpy as np
import pytest
from scipy import io

from tests.helpers import FIXTURES
from unrolled import FadingScenario, Packet, Scenario

KNOWN = Scenario(6, 5, 24, "qpsk", "fixed", 0.5, snr_db=15, packet=Packet(20, "polar"))
UNKNOWN = FadingScenario(
    8, 6, 26, "qpsk", "fixed", 0.25, snr_db=15, payload="data", pilot_slots=[2, 11], packet=Packet(12)
)
RECEIVER = "--detector", "ofdm-qpsk", "--layers", "12", "--pilot-slot", "2,11", "--channel-prior", "flat"


def stored(link, folder):
    frames = link.draw(3)
    np.savez(folder / "in.npz", **{name: getattr(frames, name) for name in frames._fields[:3]})
    return frames.bits.numpy(), (frames.indices[..., 0] > 0).numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "flags"),
    [
        (KNOWN, ["--modulation", "qpsk", "--packet", "bits=20,code=polar"]),
        (KNOWN, ["--detector", "paper", "--modulation", "qpsk", "--packet", "20, code=POLAR"]),
        (UNKNOWN, [*RECEIVER, "--packet", "12"]),
        (UNKNOWN, [*RECEIVER, "--packet", "bits=12,crc=16", "--no-feedback"]),
    ],
)
def test_it_writes_the_bits_and_each_verdict(link, flags, command, tmp_path):
    bits, active = stored(link, tmp_path)
    printed = command("detect", "in.npz", "-o", "out.npz", *flags)
    found = np.load("out.npz")
    assert np.array_equal(found["bits"], bits) and np.array_equal(found["crc_passed"], active)
    assert f"{active.sum()} passed the CRC" in printed.out and ("hard decisions" in printed.err) == (
        "paper" in flags
    )


@pytest.mark.slow
def test_packets_in_matlab_files_and_as_the_stored_csv(command, tmp_path):
    bits, active = stored(KNOWN, tmp_path)
    for name in ("out.mat", "out.csv"):
        command("detect", "in.npz", "-o", name, "--modulation", "qpsk", "--packet", "bits=20,code=polar")
    assert np.array_equal(np.moveaxis(io.loadmat("out.mat")["bits"], -1, 0), bits)
    assert np.array_equal(np.loadtxt("out-packets.csv", delimiter=",", skiprows=1)[:, 3:-1], bits[active])
    assert (tmp_path / "out-packets.csv").read_text() == (FIXTURES / "formats/packets-v1.csv").read_text()
    assert np.genfromtxt("out.csv", delimiter=",", names=True)["crc_passed"].sum() == 24 * active.sum()


@pytest.mark.slow
def test_feedback_changes_the_result_and_a_wrong_code_gets_a_warning(command, tmp_path):
    stored(KNOWN.changed({"snr_db": 3, "packet": Packet(12)}), tmp_path)
    for name, flags in {"a.npz": ["12"], "b.npz": ["12", "--no-feedback"], "c.npz": ["14"]}.items():
        printed = command("detect", "in.npz", "-o", name, "--modulation", "qpsk", "--packet", *flags)
        assert ("Check --packet" in printed.err) == (name == "c.npz")
    assert not np.allclose(np.load("a.npz")["mean"], np.load("b.npz")["mean"], atol=0.1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--packet", "40"], "has 56 bits, and does not fit a frame whose data slots hold 24"),
        (["--packet", "bits=12,code=turbo"], "ldpc, polar"),
        (["--no-feedback"], "needs --packet"),
        (["--packet", "12", "--detector", "pilot"], "carry no packets"),
    ],
)
def test_packets_that_cannot_be_decoded(flags, cause, refusal, tmp_path):
    stored(KNOWN, tmp_path)
    assert cause in refusal("detect", "in.npz", "-o", "out.npz", *flags)
