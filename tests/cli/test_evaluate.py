import csv

import pytest

import unrolled
from tests.helpers import board_table, read_events
from unrolled.common.storage import shipped
from unrolled.evaluation.results import Results
from unrolled.kinds.registry import KINDS
from unrolled.saving.catalogue import NAMES, RECEIVERS


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.usefixtures("quick_pdfs")
def test_evaluate_writes_a_table_figures_and_tensorboard(command, tmp_path, monkeypatch):
    settings = (
        "detectors={_my_fit:paper}",
        "axis=p_active",
        "values=[0.05,0.5]",
        "max_frames=100",
        "output=out",
    )
    settings = ("~detectors", f"+{settings[0]}", *settings[1:])
    with monkeypatch.context() as first:
        first.setattr("unrolled.cli.evaluate.plot_study", lambda *_: None)
        command("evaluate", *settings)
    printed = command("evaluate", *settings).out  # a second run must not double the charts
    assert "_my_fit" in printed and "< 3.0e-2" in printed
    out = tmp_path / "out"
    assert (out / "ser.png").read_bytes().startswith(b"\x89PNG") and (
        out / "nmse.pdf"
    ).read_bytes().startswith(b"%PDF")
    events, rate = read_events(out / "tensorboard/study"), Results.read(out).points[1].ser
    assert board_table(events, "by_p_active/ser") == {
        ("_my_fit", 0.05): (0, 12000),
        ("_my_fit", 0.5): (rate.errors, 12000),
    }
    assert len(events.Images("by_p_active/ser")) == 1 and not events.Tags()["scalars"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "prior", "label"),
    [
        ("prior={p_off:0}", unrolled.Prior(p_off=0), "paper (told p_off=0)"),
        ("prior={paper:scenario}", "scenario", "paper (told the true"),
    ],
)
def test_a_prior_on_the_command_line(command, setting, prior, label):
    study = "detectors=[paper,lmmse]", "values=3", "max_frames=8", "output=out"
    assert label in command("evaluate", *study, setting).out
    point = unrolled.Results.read("out").points[0]
    given, plain = (
        unrolled.evaluate("paper", values=[3], max_frames=8, prior=one).points[0] for one in (prior, None)
    )
    assert point.detector == given.detector != plain.detector
    assert point.ser.errors == given.ser.errors != plain.ser.errors


def test_divergence_warns_and_suggests_ep(command):
    warning = command("evaluate", "scenario=correlated", "detectors=paper", "values=9", "max_frames=20").err
    assert "paper diverged on 20 of 20" in warning and "ep-bpsk" in warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("axis=depth", "layers"),
        ("detectors=[papr]", "papr"),
        ("values=[a]", "snr_db"),
        ("max_frames=0", "max_frames"),
    ],
)
def test_a_bad_setting_gets_a_short_message(refusal, setting, cause):
    assert cause in refusal("evaluate", setting)


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.usefixtures("quick_pdfs")
def test_reproduce_draws_three_figures_for_both_patterns(command, tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled.cli.evaluate.write_board", lambda *_: None)  # thirty more figures
    monkeypatch.setattr("unrolled.plots.figures.DPI", 50)
    caps = [f"groups.{group}.max_frames=16" for group in ("detectors", "genie", "oracle", "optimal")]
    command(
        "reproduce",
        "axes.layers=[1,12]",
        "axes.snr_db=[0]",
        "axes.p_active=[0.5]",
        *caps,
        "sweeps=5",
        "output=out",
    )
    expected = {
        f"ser-{axis}{panel}"
        for axis in ("layers", "p_active", "snr_db")
        for panel in ("", "-partial", "-full")
    }
    assert {path.stem for path in tmp_path.glob("out/*.pdf")} == expected
    command("plot", "out", "-o", "again")
    for name in expected:
        assert (tmp_path / f"again/{name}.png").read_bytes() == (tmp_path / f"out/{name}.png").read_bytes()
    with pytest.raises(ValueError, match="name one of its folders: layers-full"):
        Results.read("out")
    with (tmp_path / "out/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len({(row["axis"], row["activity"]) for row in rows}) == 6
    assert {"sbl", "pcsbl", "paper", "paper-trained", "genie", "optimal"} <= {row["detector"] for row in rows}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detectors", "labels"),
    [
        ("[{_target_:unrolled.load,name:a.pt},{_target_:unrolled.load,name:b.pt}]", ["a.pt", "b.pt"]),
        ("{short:a.pt,long:{_target_:unrolled.load,name:b.pt}}", ["short", "long"]),
    ],
)
def test_two_checkpoints_of_ones_own_are_compared(command, detectors, labels, tmp_path):
    for name, layers in (("a.pt", 1), ("b.pt", 6)):
        unrolled.save(unrolled.UnrolledDetector(layers), tmp_path / name)
    command("evaluate", f"detectors={detectors}", "values=6", "max_frames=32", "output=study")
    first, second = unrolled.Results.read("study").points
    assert [first.detector, second.detector] == labels and first.ser.errors > 3 * second.ser.errors


def test_the_list_has_a_line_on_every_detector_scenario_and_recipe(command):
    lines = [line.split(maxsplit=1) for line in command("list", "--all").out.splitlines()]
    described = {line[0] for line in lines if len(line) == 2}
    configs = [
        path.stem for group in ("scenario", "experiment") for path in shipped("conf").glob(f"{group}/*")
    ]
    references = [name for kind in KINDS.values() for name in kind.references if not name.endswith("-cold")]
    assert {*NAMES, *RECEIVERS, *references, "kbest", *configs} <= described
    first = [line.split()[0] for line in command("list").out.splitlines() if line.startswith("  ")]
    assert first[0] == "auto" and len(first) == 15


def test_nobody_is_advised_to_try_what_they_run():
    link = unrolled.Scenario(channel="correlated", snr_db=9)
    results = unrolled.evaluate(["paper", "ep-bpsk"], link, max_frames=4, progress=False)
    object.__setattr__(results.points[1], "flagged", 1)
    of_gamp, of_ep = (text for text in results.warnings() if "diverged" in text)
    assert "independent entries" in of_gamp and "Try" not in of_gamp + of_ep and "Check H" in of_ep
