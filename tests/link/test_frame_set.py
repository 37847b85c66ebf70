"""Recorded frames, from arrays, data sets and files."""

import warnings
from functools import partial

import h5py
import numpy as np
import pytest
import torch
from scipy import io
from torch.utils.data import TensorDataset

import unrolled
from unrolled import FadingScenario, FrameSet, Results, Scenario, UnrolledDetector
from unrolled.files import streaming

FRAMES = Scenario(6, 8, 3, snr_db=3).draw(50)
ARRAYS = {name: getattr(FRAMES, name) for name in ("y", "h", "symbols", "noise_var")}
study = partial(unrolled.evaluate, progress=False)


def errors_of(name, *arguments, symbols=FRAMES.symbols):
    with torch.no_grad():
        return int(((unrolled.load(name)(*arguments).symbols - symbols).abs() > 1e-3).sum())


@pytest.mark.parametrize(
    "build",
    [
        lambda: FrameSet(**ARRAYS),
        lambda: FrameSet(
            **{name: values.numpy() for name, values in ARRAYS.items()}
            | {"noise_var": FRAMES.noise_var[0].item()}
        ),
        lambda: FrameSet(TensorDataset(*ARRAYS.values())),
        lambda: FrameSet(TensorDataset(*FRAMES[:4])),
        lambda: FrameSet([{name: values[frame] for name, values in ARRAYS.items()} for frame in range(50)]),
    ],
)
def test_a_study_runs_every_frame_once(build):
    data = build()
    data.max_batch = 16
    (point,) = study("paper", data).points
    assert (point.frames, point.ser.errors) == (50, errors_of("paper", *FRAMES[:3])) and point.ser.errors > 20


def test_without_a_noise_level_it_is_estimated_and_a_channel_may_be_shared(capsys):
    y = FRAMES.h[0] @ FRAMES.symbols + FRAMES.y - FRAMES.h @ FRAMES.symbols
    results = study("paper", FrameSet(y=y, h=FRAMES.h[0], symbols=FRAMES.symbols.real))
    results.print()
    assert results.points[0].ser.errors == errors_of("paper", y, FRAMES.h[0])
    assert "frames 0 to 49" in capsys.readouterr().out and results.points[0].noise_var is None


@pytest.mark.parametrize(("name", "payload"), [("pilot", "pilots"), ("joint-qpsk", "data")])
def test_codes_in_place_of_a_channel(name, payload, tmp_path):
    frames = FadingScenario(10, 6, 4, "qpsk", "full", 0.3, snr_db=3, payload=payload).draw(12)
    data = FrameSet(y=frames.y, codes=frames.codes, symbols=frames.symbols, noise_var=frames.noise_var)
    (point,) = study(name, data).points
    assert point.ser.errors > 0 and point.rates["nmse"].estimate is None
    assert (
        point.ser.errors <= errors_of(name, *frames[:3], symbols=frames.symbols) <= 4 / 3 * point.ser.errors
    )
    with pytest.raises(ValueError, match="needs the set's gains"):
        study({"pilots": "mmv-amp", "data": "separate"}[payload], data)
    unrolled.train(unrolled.load(name).altered(layers=2), data, steps=2, output=tmp_path)


def test_training_keeps_to_its_frames_and_says_which(tmp_path, capsys):
    data, seen = FrameSet(**ARRAYS), {True: set(), False: set()}
    detector = UnrolledDetector(2, learn_damping=True)

    def note(module, arguments):
        seen[module.training] |= {int((FRAMES.y == y).all(dim=(1, 2)).nonzero()) for y in arguments[0]}

    with detector.register_forward_pre_hook(note):
        unrolled.train(detector, data, steps=4, batch_size=64, output=tmp_path)
    assert seen == {True: set(range(30)), False: set(range(30, 50))}
    printed = capsys.readouterr().out
    assert (
        "0 to 29 for train, 30 to 39 for validation, 40 to 49 for test" in printed
        and "on 10 held-out" in printed
    )
    with pytest.warns(UserWarning, match="trained or chosen on 40 of these frames"):
        study(detector, data)
    with warnings.catch_warnings(action="error"):
        assert study(detector, data.split("test")).points[0].frames == 10
    with pytest.raises(ValueError, match="holds a run with"):
        unrolled.train(
            detector, FrameSet(**ARRAYS | {"y": 2 * FRAMES.y}), steps=4, batch_size=64, output=tmp_path
        )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"symbols": None}, "true symbols"),
        ({"symbols": FRAMES.symbols[:49]}, "count y's 50 frames"),
        ({"symbols": FRAMES.symbols.mT}, r"it must be \[6, 3\]"),
        ({"symbols": 2 * FRAMES.symbols}, "give their points"),
        ({"symbols": FRAMES.symbols != 0}, "all 0 or 1"),
        ({"modulation": "qpsk"}, "points of qpsk"),
        ({"h": FRAMES.h.mT}, "a frame of h"),
        ({"y": FRAMES.y.index_fill(0, torch.tensor(7), torch.nan)}, "NaN or infinity in frame 7"),
        ({"noise_var": -3}, "not dB"),
        ({"codes": FRAMES.h}, "either h or codes"),
    ],
)
def test_bad_frames_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        study("paper", FrameSet(**ARRAYS | changes))


def test_what_recorded_frames_cannot_give_is_refused():
    for options, cause in [
        ({"detectors": "genie"}, "no known model"),
        ({"detectors": "paper", "values": [3, 6]}, "cannot be set or varied"),
        ({"detectors": "paper", "prior": "scenario"}, "not known"),
    ]:
        with pytest.raises(ValueError, match=cause):
            study(scenario=FrameSet(**ARRAYS), **options)
    with pytest.raises(ValueError, match="Put recorded frames in an"):
        study("paper", TensorDataset(*ARRAYS.values()))


@pytest.mark.parametrize("kind", ["npy", "hdf5", "frames last", "in two halves"])
def test_a_large_file_is_never_read_whole(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "WORTH_STREAMING", 500)
    arrays = {name: values.numpy() for name, values in ARRAYS.items() if name != "noise_var"}
    if kind == "in two halves":
        arrays |= {"y_real": arrays["y"].real, "y_imag": arrays.pop("y").imag}
    with h5py.File(tmp_path / "in.h5", "w") as file:
        for name, values in arrays.items():
            file[name] = np.moveaxis(values, 0, -1) if kind == "frames last" else values
            np.save(tmp_path / f"{name}.npy", values)
    where = (
        {name: tmp_path / f"{name}.npy" for name in arrays} if kind == "npy" else {"file": tmp_path / "in.h5"}
    )
    data = unrolled.read_frames(**where, noise_var=FRAMES.noise_var[0].item(), max_size=1e-6)
    assert study("paper", data).points[0].ser.errors == errors_of("paper", *FRAMES[:3])
    drawn = data.draw(8, stream="train")
    assert torch.equal(drawn.y, FrameSet(**ARRAYS).draw(8, stream="train").y)


def test_the_commands_take_a_file(command, refusal):
    io.savemat("in.mat", {name: np.moveaxis(values.numpy(), 0, -1) for name, values in ARRAYS.items()})
    recorded = "scenario=recorded", "scenario.file=in.mat"
    assert (
        "on 10 held-out"
        in command("train", *recorded, "detector.layers=2", "optimizer.steps=2", "output=run").out
    )
    printed = command(
        "evaluate", *recorded, "scenario.split=test", "detectors=[paper,run/detector.pt]", "output=out"
    )
    assert "trained or chosen" not in printed.err and "frames 40 to 49 of in.mat" in printed.out
    assert Results.read("out").points[0].ser.errors == errors_of(
        "paper", *(part[40:] for part in FRAMES[:3]), symbols=FRAMES.symbols[40:]
    )
    assert "snr_db" in refusal("train", *recorded, "scenario.snr_db=3")
