"""Recorded traffic, from a log to a link's frames."""

import pytest
import torch

import unrolled
from unrolled import FadingScenario, Scenario, Traffic

EVENTS = [(0.0, "b"), (0.3, "a"), (0.35, "a"), (2.99, "b"), (5.9, "c")]
SLOTS = [[0, 3], [1, 0], [1, 29], [2, 59]]  # of 0.1 s, by user
LOGS = {
    "plain": "time,device\n" + "".join(f"{time},{name}\n" for time, name in EVENTS),
    "spreadsheet": "\ufeffExport;;\r\n\r\nRSSI;Device ID;Time (s)\r\n"
    + "".join(f"-80,5;{name};{100 + time:.2f}\r\n".replace(".", ",") for time, name in reversed(EVENTS)),
    "iso": "id\ttimestamp\n"
    + "".join(
        f"a\t2024-05-31 12:00:0{time}+02:00\n" if name == "a" else f"{name}\t2024-05-31T10:00:0{time}Z\n"
        for time, name in EVENTS
    ),
}


def read(tmp_path, text, slot=0.1, **options):
    (tmp_path / "log.csv").write_bytes(text.encode())
    return Traffic.read(tmp_path / "log.csv", slot, **options)


@pytest.mark.parametrize("form", LOGS)
def test_a_log_as_people_export_it(form, tmp_path):
    log = read(tmp_path, LOGS[form])
    assert log.devices == ["a", "b", "c"] and log.active.nonzero().tolist() == SLOTS


def test_other_columns_can_be_named(tmp_path):
    text = LOGS["plain"].replace("time,device", "when,who")
    assert read(tmp_path, text, time="when", device="who").active.nonzero().tolist() == SLOTS
    with pytest.raises(ValueError, match="name yours with time= and device="):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("rows", "slot", "words"),
    [
        ("0,a\n9,b", 1, "10 slots, which is too short"),
        ("0,a\n1700000000000,b", 1, "Take a longer slot"),
        ("0,a\n31/05/2024,b", 1, "line 3: '31/05/2024' is neither"),
        ("0,a\n#N/A,b", 1, "line 3: '#N/A' is neither"),
        ("0,a\nnan,b", 1, "line 3: 'nan' is neither"),
        ("2024-05-31T10:00Z,a\n2024-05-31T11:00,b", 1, "without a time zone"),
        ("0,a\n1,5,b", 1, "line 3: 3 cells"),
        ("0,a\n99,", 1, "names no device"),
        ("", 1, "no rows"),
        ("0,a", 0, "slot"),
    ],
)
def test_a_faulty_log_is_refused_with_the_cause(rows, slot, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, f"time,device\n{rows}", slot)


def test_each_stream_draws_from_its_own_part_in_time():
    bits = (torch.arange(100) >> torch.arange(7)[:, None]) % 2  # the users spell each slot's number
    link = Scenario(chips=3, slots=4, activity=Traffic(bits))
    for stream, first, end in (("train", 0, 60), ("validation", 60, 80), ("test", 80, 100)):
        numbers = ((link.draw(500, stream=stream).symbols != 0) * 2 ** torch.arange(7)[:, None]).sum(1)
        assert set(numbers.flatten().tolist()) == set(range(first, end)) and (numbers.diff() == 1).all()
    with pytest.raises(ValueError, match="too few for a frame of 30"):
        link.changed({"slots": 30}).draw(1)
    with pytest.raises(ValueError, match="9 users, but its traffic has 7 devices"):
        Scenario(9, activity=Traffic(bits))
    with pytest.raises(ValueError, match="your traffic fixes it"):
        unrolled.evaluate("paper", link, "users", [7, 20])


def test_a_study_states_the_caveat_and_resumes_only_on_the_same_log(tmp_path):
    def study(seed):
        log = Traffic(torch.rand(6, 200, generator=torch.Generator().manual_seed(seed)) < 0.2)
        link = FadingScenario(chips=4, activity=log)
        return unrolled.evaluate("pilot", link, max_frames=4, output=tmp_path, progress=False)

    assert study(0).points == study(0).points and "one log" in study(0).settings["caveat"]
    with pytest.raises(ValueError, match="Choose another output"):
        study(1)
