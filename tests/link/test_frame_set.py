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
from unrolled.files.arrays import streaming

FRAMES = Scenario(6, 8, 3, snr_db=3).draw(50)
ARRAYS = {name: getattr(FRAMES, name) for name in ("y", "h", "symbols", "noise_var")}
study = partial(unrolled.evaluate, progress=False)


def errors_of(name, *arguments, symbols=FRAMES.symbols):
    with torch.no_grad():
        return int(((unrolled.load(name)(*arguments).symbols - symbols).abs() > 1e-3).sum())


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def as_set(frames, *names, **more):
    matrix = "h" if hasattr(frames, "h") else "codes"
    return FrameSet(**{name: getattr(frames, name) for name in ("y", matrix, "symbols", *names)}, **more)


def test_a_point_states_the_noise_of_the_frames_that_it_ran():
    noise_var = torch.linspace(1, 0.02, 50)
    data = FrameSet(**ARRAYS | {"noise_var": noise_var})
    assert data.mean_noise_var == pytest.approx(0.51)
    for link, options, frames in (
        (data.split("test"), {}, slice(40, 50)),
        (data.split("train").split("validation"), {}, slice(18, 24)),
        (data, {"max_frames": 7}, slice(7)),
    ):
        assert study("paper", link, **options).rows()[0]["noise_var"] == pytest.approx(
            noise_var[frames].mean()
        )


def test_a_split_has_its_own_share_of_active_users():
    data = FrameSet(**ARRAYS | {"symbols": FRAMES.symbols * (torch.arange(50) >= 40)[:, None, None]})
    assert data.draw(1).p_active < 0.1
    assert data.split("test").whole().draw(1).p_active == (FRAMES.symbols[40:] != 0).float().mean()


@pytest.mark.slow
@torch.no_grad()
def test_gains_by_antenna_reach_the_receiver(tmp_path):
    frames = FadingScenario(30, 6, 1, antennas=8, sites=4, cell_radius=1000, snr_db=0).draw(16)
    told, untold = (
        int((unrolled.load("pilot")(*frames[:3], **gains).symbols != frames.symbols).sum())
        for gains in ({"antenna_gains": frames.antenna_gains}, {})
    )
    arrays = {name: getattr(frames, name) for name in ("y", "codes", "noise_var", "antenna_gains")}
    np.savez(file := tmp_path / "frames.npz", **arrays, activity=frames.symbols.real)
    for data, wanted in (
        (as_set(frames, "noise_var", "antenna_gains"), told),
        (unrolled.read_frames(file, payload="pilots"), told),
        (unrolled.read_frames(file, payload="pilots", estimate_gains=True), untold),
    ):
        assert study("pilot", data).points[0].ser.errors == wanted
    assert told < untold
    with pytest.raises(ValueError, match="antenna_gains_name is not for data"):
        unrolled.read_frames(file, payload="data", antenna_gains_name="antenna_gains")


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("shared", [False, True])
def test_codes_by_slot_from_arrays_and_files(shared, command, tmp_path):
    codes = (lambda link, frames, generator: unrolled.Codes()(link, 1, generator)) if shared else "gaussian"
    link = FadingScenario(10, 5, 3, p_active=0.3, snr_db=0, antennas=2, codes=codes, codes_by_slot=True)
    frames = link.draw(7)
    wanted = int((unrolled.load("pilot")(*frames[:3], codes_by_slot=True).symbols != frames.symbols).sum())
    arrays = {"y": frames.y, "codes": frames.codes.squeeze(0), "activity": frames.symbols.real}
    arrays = {name: values.numpy() for name, values in arrays.items()} | {
        "sigma2": frames.noise_var[0].item()
    }
    np.savez("first.npz", **arrays)
    last = {name: np.moveaxis(arrays[name], 0, -1) for name in ("y", "activity")}
    io.savemat("last.mat", arrays | last | {"codes": frames.codes.permute(2, 3, 1, 0).squeeze(3).numpy()})
    files = (
        unrolled.read_frames(name, payload="pilots", codes_by_slot=True) for name in ("first.npz", "last.mat")
    )
    for data in (as_set(frames, "noise_var", codes_by_slot=True), *files):
        assert study("pilot", data).points[0].ser.errors == wanted > 10
    said = command(
        "detect", "last.mat", "-o", "out.npz", "--detector=pilot", "--codes-by-slot", "--layers=16"
    )
    assert f"{wanted} errors in 210" in said.out


@pytest.mark.slow
@pytest.mark.parametrize("is_known", [True, False])
def test_recorded_packets_count_as_drawn_ones(is_known, tmp_path):
    packet, sizes = unrolled.Packet(8, crc=6), (6, 4, 16, "qpsk", "full", 0.5)
    link = (
        Scenario(*sizes, snr_db=0, packet=packet)
        if is_known
        else FadingScenario(*sizes, snr_db=-4, payload="data", packet=packet)
    )
    name, options = unrolled.load("ep-qpsk" if is_known else "joint-qpsk", layers=4), {"feedback": "both"}
    drawn = study(name, link, max_frames=6, **options).points
    frames = link.draw(link.max_batch)
    frames = frames._make(None if values is None else values[:6] for values in frames)
    told = ("noise_var",) if is_known else ("noise_var", "gains")
    np.savez(
        tmp_path / "f.npz",
        **{name: getattr(frames, name) for name in ("y", frames._fields[1], "symbols", *told)},
    )
    for data in (
        as_set(frames, *told, packet=packet),
        as_set(frames, *told, "bits", packet=packet),
        unrolled.read_frames(
            tmp_path / "f.npz", payload=None if is_known else "data", packet={"bits": 8, "crc": 6}
        ),
    ):
        for recorded, point in zip(study(name, data, **options).points, drawn, strict=True):
            assert all(recorded.rates[metric] == point.rates[metric] for metric in ("packet_loss", "ber"))
    assert drawn[0].rates["packet_loss"].errors > 0
    with pytest.raises(ValueError, match="are no codeword of Packet"):
        as_set(frames, packet=unrolled.Packet(9, crc=6))


def test_the_true_channel_is_a_bound_only_if_it_explains_y():
    channel = unrolled.OfdmChannel("flat", max_timing_offset=4e-6, max_frequency_offset=300)
    link = FadingScenario(
        10, 12, 4, "qpsk", "full", 0.3, snr_db=5, payload="data", antennas=1, channel=channel
    )
    frames = link.draw(32)
    with pytest.raises(ValueError, match=r"true-channel does not hold.*unexplained.*\[F, M, N, K, J\]"):
        study("true-channel", as_set(frames, "noise_var", "channel"))
    recorded = study("true-channel", as_set(frames, "noise_var", channel=frames.response)).points[0]
    drawn = study("true-channel", link, max_frames=32).points[0]
    assert 10 < drawn.ser.errors <= recorded.ser.errors < 1.3 * drawn.ser.errors  # it is not told p_a


@pytest.mark.slow
def test_training_frames_are_known_however_they_come_again(tmp_path, monkeypatch):
    detector = UnrolledDetector(2, learn_damping=True)
    unrolled.train(detector, FrameSet(**ARRAYS), steps=1, batch_size=4, output=tmp_path / "first")
    other = Scenario(6, 8, 3).draw(10, seed=1)
    unrolled.train(detector, as_set(other), steps=1, batch_size=4, output=tmp_path / "second")
    detector = unrolled.load(tmp_path / "second" / "detector.pt")
    for data, seen in (
        (as_set(FRAMES), 40),
        (FrameSet(**{name: values.flip(0)[:25] for name, values in ARRAYS.items()}), 15),
        (as_set(other, "noise_var"), 8),
    ):
        with pytest.warns(UserWarning, match=f"trained or chosen on {seen} of these frames"):
            study(detector, data)
    with warnings.catch_warnings(action="error"):
        study(detector, as_set(FRAMES).split("test"))
