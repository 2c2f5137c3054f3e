"""How often a summary's 95% intervals for the first and last year cover the truth.

    python tests/benchmarks/first_and_last_years.py [runs]

The model is Carriere's mixture with every parameter on a Carriere curve, on six bundled series.
Each run simulates twice. The first truth is the fit to the real data, which has parameters at a
bound. The second truth is the fit to the first simulation, in which those parameters have often
moved inside their bounds. Only fits that end with a parameter at a bound are counted.

"printed" is the interval in the summary. "conditional" treats the parameters at a bound as known.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortlaw as ml
from mortlaw.inference.confidence import critical_value, wald

FORMULA = "weibull + invweibull + gompertz ~ year(carriere)"
SERIES = {"denmark": "age <= 90", "us_ssa": "age <= 90 and year % 10 == 0", "taiwan": "age <= 90"}


def conditional_intervals(fit):
    """Return intervals (parameter by first and last year, flattened) given the bounds."""
    inner = fit._fit
    values, jacobian = inner.model.mean_function.design.values(inner.theta[None], True)
    values = values[0, [0, -1]].T.ravel()
    gradients = jacobian[0, [0, -1]].swapaxes(0, 1).reshape(len(values), -1)
    kinds = np.repeat(
        ["weight" if p.mixture else "positive" for p in inner.model.law_parameters], 2
    )
    errors = inner.covariance.standard_errors(gradients)
    return wald(values, errors, kinds, critical_value(inner, 0.05))


def covered(fit, truth):
    """Return a row for each of the 18 values, which says whether each interval covers it."""
    header, *rows = fit.summary().over_time.data
    table = pd.DataFrame(rows, columns=header)
    true_values = truth.law_params(distinct=True).iloc[[0, -1]].to_numpy().T.ravel()
    printed = table[["[0.025", "0.975]"]].replace("", "nan").to_numpy(float)
    result = pd.DataFrame({"name": table["component"] + "." + table["parameter"]})
    result["year"] = np.tile(["first", "last"], len(table) // 2)
    for name, (low, high) in {
        "printed": printed.T,
        "conditional": conditional_intervals(fit).T,
    }.items():
        result[name] = np.where(
            np.isnan(printed[:, 0]), np.nan, (low <= true_values) & (true_values <= high)
        )
    return result


def simulate(data, runs):
    real = ml.fit(FORMULA, data)
    results = []
    for run in range(runs):
        truth = real
        for stage, label in enumerate(["real fit", "simulated fit"]):
            fit = ml.fit(FORMULA, truth.simulate(seed=2 * run + stage))
            if "at_bound" in [note.code for note in fit.notes]:
                results.append(covered(fit, truth).assign(truth=label))
            truth = fit
    return pd.concat(results)


def main(runs):
    warnings.simplefilter("ignore", ConvergenceWarning)  # such fits are counted like any other
    results = []
    for name, rows in SERIES.items():
        for sex, data in ml.datasets.load(name).query(rows).groupby("sex"):
            results.append(simulate(data, runs).assign(series=f"{name} {sex}"))
            print(name, sex, len(results[-1]) // 18, "fits at a bound", flush=True)
    results = pd.concat(results).assign(all="all")
    print(f"{results['printed'].isna().mean():.1%} of the values have no interval.")
    for keys in (["all"], ["series"], ["truth"], ["series", "truth"], ["name", "year"]):
        print((100 * results.groupby(keys)[["printed", "conditional"]].mean()).round(1), end="\n\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 150)
