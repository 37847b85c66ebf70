"""Pilots that are learned together with the receiver, against random ones, on held-out frames."""

from dataclasses import replace
from pathlib import Path

import unrolled

LINK = unrolled.FadingScenario(users=48, chips=12, slots=1, activity="fixed", p_active=0.125, snr_db=(5, 15))


def compare(folder: Path, steps: int = 400, frames: int = 20_000) -> dict[str, unrolled.Results]:
    """Both receivers train alike, from the same random pilots. Only one of them may move the pilots."""
    learned = unrolled.LearnedCodes(LINK.chips, LINK.users)
    fixed = unrolled.ChannelSet(learned().detach())
    results = {}
    for name, codes in {"random pilots": fixed, "learned pilots": learned}.items():
        link = replace(LINK, codes=codes)
        receiver = unrolled.UnrolledReceiver(12, learn_damping=True, learn_beta=True)
        sizes = {"batch_size": 64, "validation_frames": min(frames, 1024), "test_frames": min(frames, 1024)}
        unrolled.train(receiver, link, steps=steps, output=folder / name, **sizes)
        results[name] = unrolled.evaluate(
            {name: receiver}, link, "snr_db", [5, 10, 15], target_errors=None, max_frames=frames
        )
    return results


if __name__ == "__main__":
    for measured in compare(Path("runs/learned-pilots")).values():
        measured.print()
