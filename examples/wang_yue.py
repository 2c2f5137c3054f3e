"""Wang and Yue, "A Study Based on Taiwan's Population Data": APC estimators and risk groups.

The simulation has the paper's design, but its own effects and Poisson deaths: the paper describes
the shapes of its effects without their values. Taiwan's deaths by marital status are not bundled.
Taiwan's smokers and Denmark's sexes stand in, so the published discounts are for scale only.
To compare other groups, pass files of deaths and exposures.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import linalg, stats

import mortlaw as ml

ESTIMATORS = ["intrinsic", "autoregressive", "apc", "acp"]
# Tables 3 and 4: the married's premium over the single's, at ages 30, 35, ..., 60.
PUBLISHED_RATIOS = {
    ("female", 0.02): [0.91, 0.91, 0.91, 0.91, 0.91, 0.91, 0.88],
    ("female", 0.05): [0.81, 0.82, 0.85, 0.86, 0.87, 0.88, 0.86],
    ("male", 0.02): [0.76, 0.71, 0.67, 0.65, 0.64, 0.64, 0.64],
    ("male", 0.05): [0.62, 0.60, 0.58, 0.58, 0.59, 0.61, 0.62],
}


def show(title, table, digits=3):
    """Print a table under its title."""
    print(f"\n{title}\n{table.round(digits).to_string()}")


def discounts(data, by, reference, ages):
    """Tabulate the discount on 20-pay whole life that each group gets on the reference."""
    prices = ml.premiums(data, ages, interest=[0.02, 0.05], pay=20, by=by, reference=reference)
    keys = [name for name in dict.fromkeys([by, "sex", "interest"]) if name in prices]
    return prices[prices[by] != reference].pivot(index=keys, columns="age", values="discount")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", help="deaths and exposures by age and group")
parser.add_argument("--by", default="sex", help="the column that names the groups")
parser.add_argument("--reference", default="male", help="the group that pays in full")
args = parser.parse_args()
print(__doc__)
Path("figures").mkdir(exist_ok=True)

# Section 3: 10 age groups, 5 periods and 14 cohorts, with U, line and inverted-U effects.
age, period, cohort = (np.linspace(-1, 1, count) for count in (10, 5, 14))
design = np.concatenate([1.5 * (age + 0.4) ** 2, -0.2 * period, -0.2 * cohort**2])
i, j = np.indices((10, 5)).reshape(2, -1)
cells = pd.DataFrame({"age": 5 * i, "year": 1980 + 5 * j, "exposure": 100_000})
cells["deaths"] = 100 * np.exp(design[i] + design[10 + j] + design[15 + 9 - i + j])
rng = np.random.default_rng(1)
runs = [cells.assign(deaths=rng.poisson(cells.deaths)) for _ in range(100)]

# Estimators differ in where they put the level, so each factor's effects are centred.
centre = linalg.block_diag(*(np.eye(count) - 1 / count for count in (10, 5, 14)))
factor = np.repeat(["age", "period", "cohort"], [10, 5, 14])
# A linear trend can move between the factors and change no rate. So the same deaths have many
# true sets of effects; the second here is the one that the intrinsic estimator aims at.
truths = {
    "as designed": centre @ design,
    "minimum norm": centre @ ml.fit("apc(estimator=intrinsic)", cells).params,
}
scores = {}
for estimator in ESTIMATORS:
    fits = [ml.fit(f"apc(estimator={estimator})", run) for run in runs]
    estimates = np.array([centre @ fit.params for fit in fits])
    errors = np.sqrt([np.diag(fit.cov_params(centre)) for fit in fits])
    for name, truth in truths.items():
        covered = np.abs(estimates - truth) < stats.norm.ppf(0.95) * errors
        scores[name, estimator] = pd.DataFrame(
            {"bias": estimates.mean(axis=0) - truth, "coverage": covered.sum(axis=0)}, factor
        )
simulation = pd.concat(scores, names=["truth", "estimator", "factor"]).abs()
simulation = simulation.groupby(level=[0, 1, 2]).mean().unstack()
show("Mean absolute bias, and the runs of 100 in which a 90% interval covers", simulation)
print("Published: intrinsic and autoregressive are nearly unbiased, with coverage near 90;")
print("apc is slightly biased; acp is the worst, and alone falls short in coverage.")
print("Here that depends on the truth, although both truths give the same rates.")

figure, axes = plt.subplots(2, 2, figsize=(11, 7), sharex=True, sharey="row", layout="constrained")
for name, column in zip(truths, axes.T, strict=True):
    for measure, ax in zip(["bias", "coverage"], column, strict=True):
        for estimator in ESTIMATORS:
            ax.plot(scores[name, estimator][measure].to_numpy(), "o", ms=4, label=estimator)
        ax.set(ylabel=measure, title=f"Truth: {name}")
        ax.set_xticks([4.5, 12, 21.5], ["10 ages", "5 periods", "14 cohorts"])
        ax.axvspan(9.5, 14.5, color="0.93", zorder=0)
        ax.axhline(90 if measure == "coverage" else 0, color="0.5", lw=0.8)
axes[0, 0].legend()
figure.savefig("figures/wang_yue_simulation.png")

# Section 5 on finished tables: non-smokers against smokers.
issue_ages = range(30, 61, 5)
smokers = ml.datasets.load("taiwan_smokers")
smoking = discounts(smokers, "smoker", "yes", issue_ages)
show("Discount on 20-pay whole life for non-smokers, Taiwan 2012", smoking)
published = 1 - pd.DataFrame(PUBLISHED_RATIOS, issue_ages).T
show("Published discount for the married on the single (Tables 3 and 4)", published)

# Section 5 from counts: pool three years in five-year groups, graduate, split, and close.
counts = ml.read(*args.files) if args.files else ml.datasets.load("denmark")
counts = counts[counts.ne("total").all(axis=1) & (counts.age >= 15) & (counts.age < 90)]
counts = counts.assign(age=counts.age // 5 * 5)
keys = [name for name in dict.fromkeys([args.by, "sex"]) if name in counts]
recent = counts[counts.year > counts.year.max() - 3] if "year" in counts else counts
grouped = recent.groupby([*keys, "age"], as_index=False)[["deaths", "exposure"]].sum()
grouped["width"] = 5
closed = ml.close(ml.ungroup(ml.graduate(grouped)), "gompertz", fit_ages=(65, 89), start=80)
ages = [x for x in issue_ages if x >= grouped.age.min()] or [grouped.age.min()]
source = ", ".join(args.files) or "Denmark 2010-12"
priced = discounts(closed, args.by, args.reference, ages)
show(f"Discount on the premium of {args.by} = {args.reference}, {source}", priced)
print(*closed.attrs["notes"], sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")
comparisons = (smokers.query("age < 90"), "smoker", "yes"), (grouped, args.by, args.reference)
for (data, by, reference), ax in zip(comparisons, axes, strict=True):
    ratios = ml.mortality_ratio(data, by=by, reference=reference)
    for label, part in ratios.groupby([n for n in dict.fromkeys([by, "sex"]) if n in ratios]):
        ax.plot(part.age, part.ratio, label=", ".join(map(str, label)))
        if "ci_lower" in part:
            ax.fill_between(part.age, part.ci_lower, part.ci_upper, alpha=0.2)
    ax.set(xlabel="Age", ylabel="Mortality ratio", title=f"Over the rates of {by} = {reference}")
    ax.axhline(1, color="0.5", lw=0.8)
    ax.legend()
figure.savefig("figures/wang_yue_ratios.png")
show("Mortality ratios of those counts, with 95% intervals", ratios)

# Table 2: the fall in mortality per five years, at ages 15-49 over the last seven periods.
if "year" in counts and counts.year.nunique() >= 35:
    first = counts.year.max() - 34
    young = counts[(counts.age < 50) & (counts.year >= first)]
    young = young.assign(year=young.year - (young.year - first) % 5)
    periods = young.groupby([*keys, "age", "year"], as_index=False)[["deaths", "exposure"]].sum()
    fits = ml.fit_many("apc(estimator=intrinsic)", periods, by=keys, scale="X2")
    falls = pd.DataFrame({key: fit.reduction_rate() for key, fit in fits.items()}).T
    show(f"Fall in mortality per five years since {first}, with 95% intervals", falls)
    print("Published for Taiwan's marital groups, 1975-2006: from 0.02 to 0.08.")
