"""How often a fit to counts, with no starting values, reaches the best known optimum.

python tests/benchmarks/counts.py COUNTRIES.csv.gz [--half tuning] [--cache FILE] [--laws ...]

The file has the columns country, sex, year, age, deaths and exposure. The countries, in
alphabetical order, go to the two halves by turns. Work on the search with the tuning half only.
The fit itself is among the known optima, and a cache keeps the best of every run.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortlaw as ml
from mortlaw.estimation.optimiser import Penalised, minimise
from mortlaw.models.law.search.humps import find_humps

MIXTURE = "weibull + invweibull + gompertz"
YEARS = {"tuning": range(1955, 2020, 8), "held-out": range(1960, 2021, 6)}
#: The lives of one sex in small populations, from Iceland's to Estonia's.
SMALL = (90_000, 160_000, 600_000)
#: Above this age the exposures of small countries reach 0.
OLDEST = 100


def load(path, half, years=None):
    """Return a half's tables by name; the tuning half also has a small copy of each."""
    data, tables = pd.read_csv(path), {}
    countries = sorted(set(data["country"]))[half == "held-out" :: 2]
    data = data[data["country"].isin(countries) & data["year"].isin(years or YEARS[half])]
    for key, table in data.groupby(["country", "sex", "year"]):
        name, table = " ".join(map(str, key)), table[["age", "deaths", "exposure"]]
        tables[name] = table
        if half == "tuning":
            generator = np.random.default_rng(list(name.encode()))
            share = generator.choice(SMALL) / table["exposure"].sum()
            deaths = generator.binomial(table["deaths"].round().astype(int), share)
            tables[f"{name} small"] = table.assign(
                deaths=deaths, exposure=share * table["exposure"]
            )
    return tables


def random_starts(rates, generator, count):
    """Draw from well past each parameter's typical range, inside its bounds."""
    parameters = [rates.law.parameters[position] for position in rates.theta_index.parameter]
    ends = [
        np.log(p.typical) if p.positive else np.array(p.typical) / np.ptp(p.typical)
        for p in parameters
    ]
    low, high = np.transpose(ends)
    margin = (high - low) * generator.choice([0, 0.5, 1], (count, 1))
    low, high = np.maximum(low - margin, rates.lower), np.minimum(high + margin, rates.upper)
    theta = generator.uniform(low, high)
    # An age is as likely to be old as young, which a draw of its log would deny.
    ages = [p.symbol == "m" or p.meaning.startswith("age of") for p in parameters]
    even = np.log(generator.uniform(np.exp(low * ages), np.exp(high * ages)))
    return np.where(np.array(ages) & (generator.random(theta.shape) < 0.6), even, theta)


def descend(objective, starts, best):
    """Return the lower of `best`, a loss with its `theta`, and the optima in order from `starts`."""
    admissible = objective.mean_function.is_admissible
    runs = minimise(objective, starts, np.zeros(len(starts), int), 25, 1e-5)
    ahead = np.lexsort((runs.value, ~admissible(runs.theta)))
    # One run from each valley, so that a popular one does not crowd out the others.
    apart = np.abs(np.diff(runs.value[ahead], prepend=0)) > 1e-3 * runs.value[ahead]
    ahead = np.union1d(ahead[:1], ahead[apart][:12])
    runs = minimise(objective, runs.theta[ahead], np.zeros(len(ahead), int), 150, 1e-7)
    value = np.where(admissible(runs.theta), runs.value, np.inf)
    return min(best, (value.min(), runs.theta[value.argmin()].tolist()))


def sweep(objective, hump, theta):
    """Return the fits with a hump held at each age in turn, as narrow as it may be."""
    narrowest = hump.trial_shapes[
        (hump.trial_shapes[:, 1:] == hump.trial_shapes[0, 1:]).all(axis=1)
    ]
    starts = np.tile(theta, (len(narrowest), 1))
    starts[:, hump.shape_elements], starts[:, hump.height_element] = narrowest, np.log(2e-3)
    stiff = 1e5 * np.diag(np.isin(range(len(theta)), hump.shape_elements))
    rows = np.arange(len(starts))
    held = Penalised(
        objective.take(0 * rows), lambda at, row: ((at - starts[row]) @ stiff, stiff[None])
    )
    runs = minimise(held, starts, rows, 12, 1e-4)
    return runs.theta[
        np.lexsort((runs.value, ~objective.mean_function.is_admissible(runs.theta)))[:12]
    ]


def wide_search(objective, fitted, others, generator):
    """Search from random points, other tables' fits, humps at every age, and the best in part."""
    rates = objective.mean_function
    count = 2 * len(rates.lower) ** 2 + 10
    borrowed = generator.permutation(others)[: count // 5]
    best = descend(objective, np.vstack([random_starts(rates, generator, count), borrowed]), fitted)
    for hump in find_humps(rates):
        best = descend(objective, sweep(objective, hump, best[1]), best)
    drawn = random_starts(rates, generator, count)
    return descend(objective, np.where(generator.random(drawn.shape) < 0.45, drawn, best[1]), best)


def measure(formula, tables, ages, known):
    """Return each table's loss over the best known, and the seconds a fit; `known` is updated."""
    tables = {n: t for n, t in tables.items() if t["deaths"][t["age"].between(*ages)].any()}
    start = time.process_time()
    fits = {name: ml.fit(formula, table, ages=ages) for name, table in tables.items()}
    each = (time.process_time() - start) / len(fits)
    others, ratios = np.array([fit._fit.theta for fit in fits.values()]), {}
    for seed, (name, fit) in enumerate(fits.items()):
        fitted = fit.objective, fit._fit.theta.tolist()
        if name not in known:
            generator = np.random.default_rng(seed)
            with np.errstate(all="ignore"):
                known[name] = wide_search(fit._fit.solution.objective, fitted, others, generator)
        known[name] = min(tuple(known[name]), fitted)
        ratios[name] = fit.objective / known[name][0]
    return pd.Series(ratios), each, sum(not fit.converged for fit in fits.values())


def main():
    catalogue = ml.laws.catalogue()["ages"]
    ages = {MIXTURE: (0, 90)} | {
        law: (low, min(high, OLDEST)) for law, (low, high) in catalogue.items()
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("countries", type=Path)
    parser.add_argument("--half", choices=YEARS, default="held-out")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the best known optima")
    parser.add_argument("--laws", nargs="+", default=list(ages))
    parser.add_argument("--years", nargs="+", type=int, help="in place of the half's own")
    arguments = parser.parse_args()
    cache = arguments.cache
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    tables = load(arguments.countries, arguments.half, arguments.years)
    warnings.simplefilter("ignore", ConvergenceWarning)  # counted instead
    for formula in arguments.laws:
        span = ages.get(formula, (0, 90))
        ratios, each, unconverged = measure(formula, tables, span, known.setdefault(formula, {}))
        print(
            f"{formula}, ages {span[0]}-{span[1]}: {(ratios <= 1.01).sum()} of {len(ratios)} within "
            f"1%, worst {ratios.max() - 1:.1%}, {unconverged} not converged, {1000 * each:.0f} ms each; "
            f"missed {list(ratios.index[ratios > 1.01])}",
            flush=True,
        )
        if cache:
            cache.write_text(json.dumps(known))


if __name__ == "__main__":
    main()
