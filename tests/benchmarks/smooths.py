"""Smooths: accuracy and speed beside mgcv, the coverage of bands, tests, and ungrouping.

python tests/benchmarks/smooths.py [--counts COUNTRIES.csv.gz] [--runs 500] [PART ...]

The parts are mgcv, coverage, size and ungrouping. The first needs R with mgcv, and --counts, with
the columns country, sex, year, age, deaths and exposure.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy
from speed import seconds

import mortlaw as ml

POPULATIONS = [("DNK", "male"), ("ISL", "female"), ("JPN", "female"), ("EST", "male")]
MEN = ml.datasets.load("denmark").query("sex == 'male'").drop(columns=["sex", "width"])


def mgcv(arguments, rng):
    counts = pd.read_csv(arguments.counts).query("30 <= age <= 89 and 1980 <= year <= 2019")
    for country, sex in POPULATIONS:
        data = counts[(counts["country"] == country) & (counts["sex"] == sex)]
        data = data[["year", "age", "deaths", "exposure"]].round({"deaths": 0})
        weight = (data["age"] + 2 * data["year"]) % 5 != 0
        kept, out = data[weight], data[~weight]
        with tempfile.TemporaryDirectory() as folder:
            data.assign(weight=weight.astype(int)).to_csv(path := Path(folder) / "data.csv")
            command = ["Rscript", Path(__file__).with_name("mgcv.R"), path]
            gam, theirs, bam, _, edf = map(float, subprocess.check_output(command).split())
        (ours,) = seconds(lambda kept=kept: ml.fit("log(m) ~ s(age, year)", kept).bse)
        expected = ml.fit("log(m) ~ s(age, year)", kept).predict(out, "deaths")
        deaths = out["deaths"]
        deviance = 2 * (xlogy(deaths, deaths / expected) - deaths + expected).sum()
        curve = ml.fit("log(m) ~ s(age, k=15)", data.query("year == 2010"))
        print(
            f"{country} {sex}: deviance left out {deviance:.1f}, mgcv {theirs:.1f}; "
            f"curve's edf {curve.df_model:.2f}, mgcv {edf:.2f}; {ours:.3f} s, "
            f"{gam / ours:.1f} times faster than gam and {bam / ours:.1f} than bam",
            flush=True,
        )


def truth(data):
    """Makeham's law with a hump at 22, improving faster at some ages and times than at others."""
    age, time = data["age"], data["year"] - 2000
    level = 4e-4 + 5e-4 * np.exp(-(np.log(age / 22) ** 2) * 12) + np.exp((age - 82) / 10) / 10
    return level * np.exp(-0.015 * time * np.exp(-(((age - 55) / 35) ** 2)) - 3e-4 * time**2)


def drawn(data, rates, rng):
    return data.assign(deaths=rng.poisson(rates * data["exposure"]))


def in_fives(data):
    return ml.regroup(data, ages=range(0, 90, 5))


def coverage(arguments, rng):
    year = MEN.query("15 <= age < 90 and year == 2000")
    adults, years = year.query("age >= 40"), MEN.query("30 <= age < 90 and year >= 1985")
    small = adults.assign(exposure=adults["exposure"] / 15)
    large = adults.assign(exposure=adults["exposure"] * 20)
    # A group's rate is that of a stationary population, so the truth is drawn from one.
    force = truth(adults)
    stationary = adults.assign(exposure=35_000 * np.exp(force / 2 - force.cumsum()))
    for name, formula, data, shape in [
        ("Denmark from 40", "s(age)", adults, pd.DataFrame),
        ("a fifteenth of it", "s(age)", small, pd.DataFrame),
        ("twenty times it", "s(age)", large, pd.DataFrame),
        ("five-year groups", "s(age)", stationary, in_fives),
        ("from 15, with the hump", "s(age)", year, pd.DataFrame),
        ("the same", "s(age, sp=20)", year, pd.DataFrame),
        ("Denmark from 30", "s(age, year)", years, pd.DataFrame),
    ]:
        rates, held = truth(data), []
        for _ in range(arguments.runs):
            fit = ml.fit(f"log(m) ~ {formula}", shape(drawn(data, rates, rng)))
            band = fit.get_prediction(data.assign(width=1), which="mx").summary_frame()
            held.append(rates.between(band["ci_lower"], band["ci_upper"]).mean())
        print(f"{formula}, {name}: 95% bands hold {np.mean(held):.1%}", flush=True)


def size(arguments, rng):
    data = MEN.query("50 <= age < 90 and year >= 2000")
    rates = np.exp((data["age"] - 82) / 10 - 0.02 * (data["year"] - 2000)) / 10
    for small, large in [
        ("log(m) ~ age + year", "log(m) ~ s(age) + year"),
        ("log(m) ~ s(age) + s(year)", "log(m) ~ s(age, year)"),
        ("gompertz; hazard ~ year(linear)", "gompertz; hazard ~ year(linear) + s(age)"),
    ]:
        samples = (drawn(data, rates, rng) for _ in range(arguments.runs))
        found = [ml.lr_test(ml.fit(small, each), ml.fit(large, each)).pvalue for each in samples]
        print(f"{small} against {large}: rejects {np.mean(np.less(found, 0.05)):.1%}", flush=True)


def ungrouping(arguments, rng):
    gaps = []
    for _, data in ml.datasets.load("denmark").query("40 <= age < 90").groupby(["sex", "year"]):
        single, groups = (ml.fit("log(m) ~ s(age)", each) for each in (data, in_fives(data)))
        gaps.append((groups.predict(data, "mx") / single.predict(data, "mx") - 1).abs().mean())
    print(f"{len(gaps)} tables: median gap {np.median(gaps):.1%}, worst {max(gaps):.1%}")


def main():
    parts = {part.__name__: part for part in (mgcv, coverage, size, ungrouping)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--counts", type=Path)
    parser.add_argument("--runs", type=int, default=500)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments, np.random.default_rng(1))


if __name__ == "__main__":
    main()
