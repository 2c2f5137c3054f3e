"""How often the 95% intervals of a table from counts cover the truth.

    python tests/benchmarks/table_intervals.py [runs]

Each population has the ages of Danish men in 2008-2012, is seen for one year, and dies at their
graduated rates. The truth is the value in the table of its expected deaths.
"""

import sys

import numpy as np
import pandas as pd

import mortlaw as ml

SIZES = (20_000, 5_000_000, 5_000)
LAYOUTS = {
    "single ages to 99+": range(100),
    "groups to 85+": [0, 1, *range(5, 90, 5)],
}
VALUES = ["e(0)", "e(65)", "e(85)"]


def expectancies(table):
    return table.expectancy([0, 65, 85])


def expected_counts(size, ages):
    men = ml.datasets.load("denmark").query("sex == 'male' and year >= 2008")
    smooth = ml.graduate(ml.regroup(men, years=[2008]))
    exposure = size * smooth["exposure"] / smooth["exposure"].sum()
    counts = smooth[["age", "width"]].assign(deaths=exposure * smooth["mx"], exposure=exposure)
    return ml.regroup(counts, ages)


def coverage(size, ages, runs):
    expected, rng = expected_counts(size, ages), np.random.default_rng(size)
    truth = np.append(expectancies(ml.life_table(expected)), ml.standardise(expected)["rate"])
    low, high = np.empty((2, runs, len(truth)))
    for run in range(runs):
        counts = expected.assign(deaths=rng.poisson(expected["deaths"]))
        ends = pd.concat(
            [ml.life_table(counts).interval(expectancies, seed=rng), ml.standardise(counts)]
        )
        low[run], high[run] = ends["ci_lower"], ends["ci_upper"]
    shares = {
        "covered": ((low <= truth) & (truth <= high)).mean(axis=0),
        "too high": (low > truth).mean(axis=0),
        "too low": (high < truth).mean(axis=0),
    }
    return 100 * pd.DataFrame(shares, [*VALUES, "standardised rate"]).T


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    for size in SIZES:
        for name, ages in LAYOUTS.items():
            print(f"\n{size:,} people, {name}, {runs:,} runs (per cent)")
            print(coverage(size, ages, runs).round(1), flush=True)
