"""Are the error rates true? Coverage of intervals and size of tests, on simulated national counts.

python tests/benchmarks/calibration.py [--runs 1000] [--minutes 10]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"
CARRIERE = [0.01632, 0.3107, 1.127, 0.01385, 22.12, 6.455, 82.31, 11.40]


def counts(template, rng):
    """Draw Poisson deaths about the template's expected ones."""
    return template.assign(deaths=rng.poisson(template["deaths"]))


def expected(formula, params, rows):
    model = ml.MortalityModel.from_formula(formula, rows.assign(deaths=1.0))
    deaths = model.predict(params, which="mx") * rows["exposure"]
    return rows.assign(deaths=deaths), pd.Series(params, model.exog_names)


def coverage(formula, params, rows, runs, rng):
    template, truth = expected(formula, params, rows)
    ends = (ml.fit(formula, counts(template, rng)).conf_int() for _ in range(runs))
    share = pd.DataFrame([truth.between(each[0], each[1]) for each in ends]).mean()
    print(f"Coverage of 95% intervals, {formula}, {runs} runs\n{share.to_string()}\n", flush=True)


def covariate_test(rows, runs, rng):
    template, _ = expected("gompertz", [85, 10], rows)
    pvalues = []
    for _ in range(runs):
        data = counts(template, rng)
        pvalues.append(ml.fit("gompertz ~ sex", data).compare_lr_test(ml.fit("gompertz", data))[1])
    rate = np.mean(np.array(pvalues) < 0.05)
    print(f"A covariate with no effect, {runs} runs: rejected at 5% in {rate:.3f}\n", flush=True)


def component_test(rows, minutes, rng):
    """With 19 draws, p <= 0.05 is an exact 5% test if the bootstrap is sound."""
    template, _ = expected("gompertz", [85, 10], rows)
    stop, rejected = time.monotonic() + 60 * minutes, []
    while time.monotonic() < stop:
        data = counts(template, rng)
        fits = ml.fit("gompertz", data), ml.fit("weibull + gompertz", data)
        test = ml.lr_test(*fits, bootstrap=19, seed=rng, progress=False)
        rejected.append((test.pvalue <= 0.05, stats.chi2.sf(test.statistic, test.df) <= 0.05))
    bootstrap, naive = np.mean(rejected, axis=0)
    print(
        f"An added component with no weight, {len(rejected)} runs: rejected at 5% in "
        f"{bootstrap:.3f} by the bootstrap, {naive:.3f} by the chi-square"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The fit did not converge")
    rng = np.random.default_rng(2026)
    denmark = ml.datasets.load("denmark").query("year == 2000 and age <= 90")
    denmark = denmark[["sex", "age", "exposure"]]
    adults = denmark.query("age >= 40")
    # Ten times Denmark is a country of 53 million.
    nation = (
        denmark.groupby("age", as_index=False)["exposure"].sum().eval("exposure = 10 * exposure")
    )

    coverage("gompertz ~ sex", [85, -0.06, 10, 0.05], adults, arguments.runs, rng)
    coverage(MIXTURE, CARRIERE, nation, arguments.runs, rng)
    covariate_test(adults, arguments.runs, rng)
    component_test(adults.query("sex == 'male'"), arguments.minutes, rng)


if __name__ == "__main__":
    main()
