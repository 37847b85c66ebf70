"""The tables of docs/results/known-channels.md on what a prior brings."""

import unrolled
from unrolled import Prior, Scenario
from unrolled.evaluation.tables import format_rate, markdown_table

FULL_FRAMES = {0: 10_000, 1.5: 30_000}  # by SNR
DFT_FRAMES = {4: 300, 6: 600, 8: 2000}
DFT_LINK = {"users": 500, "chips": 70, "slots": 10, "modulation": "qpsk", "p_active": 0.1}


def on_full_activity(snr_db: float, frames: int) -> list[object]:
    given = {"given p_off": Prior(p_off=0), "given both": "scenario", "fitted": "fitted"}
    detectors = {**dict.fromkeys(["plain", *given], "ep-bpsk"), "optimal": "optimal"}
    link = Scenario(activity="full", snr_db=snr_db)
    points = unrolled.evaluate(
        detectors, link, prior=given, target_errors=None, max_frames=frames, sweeps=50
    ).points
    return [snr_db, f"{points[0].ser.total:,}", *(point.ser.errors for point in points)]


def on_partial_dft(snr_db: float, frames: int) -> list[object]:
    link = Scenario(channel="dft", activity="fixed", snr_db=snr_db, **DFT_LINK)
    budget = {"target_errors": None, "max_frames": frames, "estimate_noise": True}
    vamp, genie = unrolled.evaluate(["vamp-qpsk", "genie"], link, prior=Prior(p_off=0), **budget).points
    return [snr_db, frames, format_rate(vamp.ser), vamp.ser.errors, format_rate(genie.ser, "count")]


if __name__ == "__main__":
    header = [
        "SNR, dB",
        "Symbols",
        "Not given",
        "Given p_off",
        "Given both",
        "Fitted",
        "optimal",
        "optimal-cold",
    ]
    print(markdown_table(header, (on_full_activity(*row) for row in FULL_FRAMES.items())), flush=True)
    header = ["SNR, dB", "Frames", "SER [95%]", "Errors", "genie"]
    print(markdown_table(header, (on_partial_dft(*row) for row in DFT_FRAMES.items())))
