"""The tables of docs/study.md, from results.jsonl.

python -m benchmarks.study.tables [FILE] [--over ARM]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import numpy as np

from benchmarks.study.collect import METRICS, RESULTS, Record, read_records
from ispo_patches.evaluation.intervals import Estimate, Paired, difference
from ispo_patches.evaluation.tables import MISSING, TextTable, as_markdown, percent, with_interval

BASELINE = "grpo"
Arms = dict[str, list[Record]]


def by_arm(records: Sequence[Record], sweep: str) -> Arms:
    arms: Arms = {}
    for record in sorted((each for each in records if each["sweep"] == sweep), key=lambda each: each["seed"] or 0):
        arms.setdefault(record["arm"], []).append(record)
    return arms


def scores(runs: Sequence[Record], at: int = -1, kind: str = "sampled") -> np.ndarray:
    """[seeds, problems], at each run's point number `at`."""
    points = [run["points"][at] for run in runs]
    return np.array([[int(n) / (1 if kind == "greedy" else each["samples"]) for n in each[kind]] for each in points])


def lead(arms: Arms, arm: str, over: str = BASELINE, at: int = -1) -> Estimate | None:
    """An arm's pass@1 at a point, less the other's at the end."""
    if over not in arms or (arm, at) == (over, -1) or (at != -1 and len(arms[arm][0]["points"]) < 2):
        return None
    return difference([Paired(scores(arms[arm], at), scores(arms[over]))])


def scores_table(sweep: str, arms: Arms, over: str = BASELINE) -> TextTable:
    header = ["", "rate", "halfway", "pass@1", "by seed", "greedy", f"less {over}", f"halfway, less {over}", "rollouts"]
    rows = [
        [
            arm,
            str(runs[0].get("rate", MISSING)),
            percent(scores(runs, 0).mean()) if len(runs[0]["points"]) > 1 else MISSING,
            percent(scores(runs).mean()),
            ", ".join(f"{100 * each:.0f}" for each in scores(runs).mean(1)),
            percent(scores(runs, kind="greedy").mean()),
            with_interval(lead(arms, arm, over), "+"),
            with_interval(lead(arms, arm, over, at=0), "+"),
            f"{fmean(run['points'][-1]['rollouts'] for run in runs):.0f}",
        ]
        for arm, runs in arms.items()
    ]
    return TextTable(f"{sweep}: held-out scores", header, rows)


def metrics_table(sweep: str, arms: Arms) -> TextTable:
    trained = {arm: runs for arm, runs in arms.items() if runs[0]["seed"]}

    def ends(runs: Sequence[Record], metric: str) -> str:
        pairs = [run["quarters"].get(metric, [None, None]) for run in runs]
        known = [[each for each in end if each is not None] for end in zip(*pairs, strict=True)]
        return " to ".join(f"{fmean(end):.2f}" if end else MISSING for end in known)

    rows = [[metric, *(ends(runs, metric) for runs in trained.values())] for metric in METRICS]
    rows.append(["seconds a step", *(f"{fmean(run['seconds'] for run in runs):.1f}" for runs in trained.values())])
    return TextTable(f"{sweep}: the first quarter of the steps, and the last", ["", *trained], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path, nargs="?", default=RESULTS)
    parser.add_argument("--over", default=BASELINE, help="the arm whose final score the others are held against")
    arguments = parser.parse_args()
    records = read_records(arguments.results)
    for sweep in dict.fromkeys(each["sweep"] for each in records):
        arms = by_arm(records, sweep)
        print(as_markdown([scores_table(sweep, arms, arguments.over), metrics_table(sweep, arms)], []))


if __name__ == "__main__":
    main()
