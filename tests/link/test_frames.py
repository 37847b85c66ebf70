"""Frames are named tuples that end with the last entry that they have."""

import pickle

import pytest
import torch
from lightning.fabric.utilities import move_data_to_device

from unrolled import FadingScenario, Packet, Scenario

SMALL = {"users": 8, "chips": 4, "p_active": 0.5, "activity": "full"}
CODED = {"slots": 33, "modulation": "qpsk", "packet": Packet(16, crc=6)}


@pytest.mark.parametrize(
    ("link", "length", "last"),
    [
        (lambda: Scenario(**SMALL), 7, "p_active"),
        (lambda: Scenario(**SMALL, **CODED), 8, "bits"),
        (lambda: FadingScenario(**SMALL), 8, "p_active"),
        (lambda: FadingScenario(**SMALL, sites=2, cell_radius=500.0), 10, "antenna_gains"),
        (lambda: FadingScenario(**SMALL, **CODED, payload="data"), 11, "bits"),
    ],
)
def test_they_unpack_into_the_entries_that_they_have(link, length, last):
    frames = link().draw(2)
    for same in (frames, pickle.loads(pickle.dumps(frames)), move_data_to_device(frames, "cpu")):
        assert type(same) is type(frames) and len(same) == len(same._fields) == length
        assert list(same._asdict())[-1] == last and torch.equal(same[-1], getattr(frames, last))
        assert hasattr(same, "bits") == (last == "bits")
    assert not frames._replace(y=0 * frames.y)[0].any() and frames.y.any()
    with pytest.raises(TypeError, match="takes the entries y, "):
        frames._replace(channel_matrix=frames.y)
