"""`unrolled list`: the names that the other commands take."""

import argparse
from collections.abc import Mapping

from unrolled.common.console import printable
from unrolled.common.storage import shipped

POINTS = {"bpsk": "BPSK", "qpsk": "QPSK", "16qam": "16-QAM"}


def _family(name: str, text: str, *constellations: str) -> dict[str, str]:
    return {f"{name}-{points}": f"{POINTS[points]}: {text}" for points in constellations or ("bpsk", "qpsk")}


DETECTORS = {
    "paper": "GAMP-BG-MC exactly as published.",
    "paper-trained": "GAMP-BG-MC with learned damping and priors.",
    **_family("ep", "expectation propagation (EP), for up to about a hundred users.", *POINTS),
    **_family("list", "EP and then a list search, for correlated chips or more users than chips."),
    **_family("vamp", "vector AMP, for hundreds of users or more."),
    **_family("gamp", "GAMP, which is fast but needs nearly independent entries in H.", "bpsk"),
}
RECEIVERS = {
    "pilot": "Activity and channels from pilots, on flat fading.",
    **_family("joint", "activity, channels and data together, on flat fading."),
    "ofdm-pilot": "Activity and channels from pilots, where the fading differs between subcarriers.",
    **_family("ofdm", "activity, channels and data, where the fading differs between subcarriers or slots."),
}
REFERENCES = {
    "sbl": "Known channels: GAMP with sparse Bayesian learning, one of the paper's baselines.",
    "pcsbl": "Known channels: its pattern-coupled form, which looks at the neighbouring slots.",
    "lmmse": "Known channels: linear MMSE.",
    "kbest": "Known channels: Sionna's K-best detector, for BPSK.",
    "genie": "Known channels: a bound that is told all other users' symbols.",
    "optimal": "Known channels: the Bayes-optimal detector, by Gibbs sampling.",
    "oracle-lmmse": "Known channels, or pilots: linear MMSE that is told who is active.",
    "mmv-amp": "Pilots: vector AMP with the MMSE denoiser (Liu and Yu).",
    "covariance-ml": "Pilots: maximum likelihood on the sample covariance (Fengler et al.).",
    "separate": "Data on flat fading: channels from the pilot alone, and then the EP detector.",
    "interpolated": "Data on OFDM: channels interpolated from the pilots, and then the EP detector.",
    "true-channel": "Data: the EP detector with the true channels.",
}


def _configs(group: str) -> dict[str, str]:
    """Each file's first comment."""
    found = {}
    for path in sorted(shipped("conf").glob(f"{group}/*.yaml"), key=lambda path: path.stem):
        lines = path.read_text(encoding="utf-8").splitlines()
        found[path.stem] = next((line[2:] for line in lines if line.startswith("# ") and "@" not in line), "")
    return found


def main(arguments: list[str]) -> None:
    argparse.ArgumentParser(
        prog="unrolled list", description="List the detectors, scenarios and recipes."
    ).parse_args(arguments)
    untrained = {f"{name}-analytic": f"{name}, untrained." for name in RECEIVERS}
    groups: Mapping[str, Mapping[str, str]] = {
        "Detectors for known channels: detectors=[NAME], --detector NAME or unrolled.load(NAME)": DETECTORS,
        "Receivers for unknown channels: likewise": RECEIVERS | untrained,
        "Baselines and bounds: detectors=[NAME]": REFERENCES,
        "Scenarios: scenario=NAME": _configs("scenario"),
        "Recipes: unrolled train experiment=NAME": _configs("experiment"),
    }
    width = max(len(name) for group in groups.values() for name in group)
    for title, group in groups.items():
        print(
            printable("\n".join([title, *(f"  {name:{width}}  {text}" for name, text in group.items()), ""]))
        )
