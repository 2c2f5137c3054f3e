"""mortlaw beside its peers, measured in one run.

python tests/benchmarks/speed.py [--surface COUNTS.csv] [--only PART ...]

Needs pymort, pystmomo, lifelines, and R with gnm. The age-by-year rows use the females aged 0 to 89
of --surface, or else of the bundled Danish data.
"""

import argparse
import compileall
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import population_tables
from population_tables import BEST, MIXTURE
from scipy.optimize import least_squares

import mortlaw as ml

CARRIERE = np.log([0.01632, 0.3107, 1.127, 0.01385, 22.12, 6.455, 82.31, 11.40])


def baseline(q):
    """What a capable user writes: scipy's defaults on log parameters, from Carriere's estimates."""
    x = np.arange(len(q) + 1.0)

    def residuals(log_params):
        w1, m1, s1, w2, m2, s2, m3, s3 = np.exp(log_params)
        alive = (
            w1 * np.exp(-((x / m1) ** (m1 / s1)))
            + w2 * (1 - np.exp(-((x / m2) ** (-m2 / s2))))
            + (1 - w1 - w2) * np.exp(np.exp(-m3 / s3) - np.exp((x - m3) / s3))
        )
        return 1 - (1 - alive[1:] / alive[:-1]) / q

    with np.errstate(all="ignore"):
        return 2 * least_squares(residuals, CARRIERE).cost


def seconds(*works, repeats=3):
    """Return the shortest time of each piece of work, taking them in turn."""
    times = np.zeros((repeats, len(works)))
    for repeat, (index, work) in ((r, w) for r in range(repeats) for w in enumerate(works)):
        start = time.perf_counter()
        work()
        times[repeat, index] = time.perf_counter() - start
    return times.min(axis=0)


def report(work, ours, theirs, target, faster=True):
    ratio = theirs / ours if faster else ours / theirs
    met = ratio >= target if faster else ratio <= target
    words = f"{ratio:.2f} times {'faster' if faster else 'as much'} (target {target:g})"
    print(f"{work:<52}{ours:>9.4g}{theirs:>9.4g}  {words}{'' if met else '  MISSED'}", flush=True)


def stacked(tables, copies):
    return pd.concat([t.assign(group=i) for i, t in enumerate([*tables.values()] * copies)])


def laws(arguments):
    tables = population_tables.load()
    rates = [table["qx"].to_numpy() for table in tables.values()]
    ours, theirs = sum(
        seconds(lambda t=table: ml.fit(MIXTURE, t).bse, lambda q=q: baseline(q), repeats=5)
        for table, q in zip(tables.values(), rates, strict=True)
    )
    report("mixture, one table / baseline", ours / len(rates), theirs / len(rates), 2.5)
    losses = [ml.fit(MIXTURE, t).objective for t in tables.values()], [baseline(q) for q in rates]
    shares = [np.mean(np.array(each) <= 1.01 * BEST["mixture"]) for each in losses]
    print(f"  at the best optimum: {shares[0]:.1%}, baseline {shares[1]:.1%} (target 99.5%)")

    many = stacked(tables, 5)
    (ours,) = seconds(lambda: ml.fit_many(MIXTURE, many, "group", n_jobs=2, progress=False))
    report("fit_many, 1,035 tables / baseline loop", ours, 5 * theirs, 12)

    males = ml.datasets.load("denmark").query("sex == 'male' and age <= 90")
    (ours,) = seconds(lambda: ml.fit(f"{MIXTURE} ~ year(carriere)", males).bse)
    report(
        "headline, Danish males / baseline on 39 tables", ours, 39 * theirs / len(rates), 3, False
    )


def surfaces(arguments):
    import pystmomo
    import statsmodels.api as sm

    data = ml.read(arguments.surface) if arguments.surface else ml.datasets.load("denmark")
    data = data.query("sex == 'female' and age <= 89")
    deaths, exposure = (
        data.pivot(index="age", columns="year", values=v) for v in ("deaths", "exposure")
    )
    axes = {"ages": deaths.index.to_numpy(), "years": deaths.columns.to_numpy()}
    lee_carter, peer, rh = seconds(
        lambda: ml.fit("leecarter", data).bse,
        lambda: pystmomo.lc().fit(deaths.to_numpy(), exposure.to_numpy(), **axes),
        lambda: ml.fit("rh", data).bse,
        repeats=7,
    )
    report("leecarter / pystmomo", lee_carter, peer, 6)
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder) / "data.csv", index=False)
            command = ["Rscript", Path(__file__).with_name("gnm.R"), path]
            gnm = [float(word) for word in subprocess.check_output(command, text=True).split()]
        report("leecarter / gnm", lee_carter, gnm[0], 50)
        report("rh / gnm started from Lee-Carter", rh, gnm[2], 100)
        ours = [ml.fit(formula, data).objective for formula in ("leecarter", "rh")]
        print(f"  deviances: {ours[0]:.2f} and {ours[1]:.2f}, gnm {gnm[1]:.2f} and {gnm[3]:.2f}")
    else:
        print("gnm: skipped, since Rscript is not installed")

    # The GLM gets a ready design of full rank, so only its fit is timed.
    levels = data[["age", "year"]].assign(cohort=data["year"] - data["age"]).astype("category")
    design = sm.add_constant(pd.get_dummies(levels, drop_first=True, dtype=float).iloc[:, :-1])
    glm = sm.GLM(data["deaths"], design, sm.families.Poisson(), exposure=data["exposure"])
    report("apc / statsmodels GLM", *seconds(lambda: ml.fit("apc", data).bse, glm.fit), 10)

    result = ml.fit("leecarter", data)
    (ours,) = seconds(lambda: result.bootstrap(1000, seed=1, progress=False), repeats=1)
    report("1,000 bootstrap refits / one pystmomo fit", ours, peer, 200, False)


def workflows(arguments):
    table = ml.datasets.load("us_1979").query("age <= 90")
    (ours,) = seconds(lambda: ml.select(table, progress=False), repeats=2)
    print(f"{'select, 84 mixtures':<52}{ours:>9.4g}")

    males = ml.datasets.load("denmark").query("sex == 'male' and age <= 90")
    males = ml.fit(MIXTURE, males).simulate(seed=1)
    static, moving = (ml.fit(MIXTURE + each, males) for each in ("", " ~ year(carriere)"))
    real = ml.datasets.load("denmark").query("sex == 'male' and age <= 90")
    draws, full = seconds(
        lambda: ml.lr_test(static, moving, bootstrap=99, seed=1, progress=False),
        lambda: ml.fit(f"{MIXTURE} ~ year(carriere)", real).bse,
        repeats=2,
    )
    report("a draw of the bootstrap test / the headline", draws / 99, full, 0.4, False)


def rows(arguments):
    rng, size = np.random.default_rng(1), 137_716
    data = pd.DataFrame({"age": rng.integers(30, 100, size), "score": rng.normal(size=size)})
    rising = 2e-5 * np.exp(0.1 * data["age"] + 0.2 * data["score"])
    data["exposure"] = rng.uniform(50, 500, size)
    data["deaths"] = rng.poisson(data["exposure"] * (5e-4 + rising) / (1 + rising))
    for effects in (" ~ score", "; hazard ~ score"):
        works = [lambda f=law + effects: ml.fit(f, data).bse for law in ("perks", "makeham")]
        report(f"perks{effects} / makeham, 137,716 rows", *seconds(*works, repeats=1), 5, False)
        print(f"  {peak_megabytes(works[0]):.0f} MB at the peak (target 1,000)")


def lives(arguments):
    import lives

    lives.lifelines(0, np.random.default_rng(1))


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scaling(arguments):
    tables = population_tables.load()
    males = ml.datasets.load("denmark").query("sex == 'male' and age <= 90")
    tenfold = pd.concat([males.assign(region=index) for index in range(10)])
    few, many = stacked(tables, 1), stacked(tables, 10)
    cases = {
        "cells, the headline": (
            lambda d: ml.fit(f"{MIXTURE} ~ year(carriere)", d).bse,
            males,
            tenfold,
        ),
        "cells, leecarter": (lambda d: ml.fit("leecarter", d).bse, males, tenfold),
        "groups, fit_many": (lambda d: ml.fit_many(MIXTURE, d, "group", progress=False), few, many),
    }
    for name, (work, small, large) in cases.items():
        works = [lambda work=work, data=data: work(data) for data in (large, small)]
        report(f"ten times the {name}: seconds", *seconds(*works, repeats=2), 12, False)
        report(f"ten times the {name}: MB", *map(peak_megabytes, works), 12, False)


def importing(arguments):
    compileall.compile_dir(Path(ml.__file__).parent, quiet=1)  # as an installer does
    # mortlaw imports statsmodels anyway, so one process times both under the same load.
    code = (
        "from time import perf_counter as now; start = now(); import statsmodels.base.model; "
        "theirs = now() - start; import mortlaw; print(now() - start, theirs)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(9)]
    report("import / statsmodels.base.model", *np.median(np.array(runs, float), 0), 1.15, False)


def main():
    parts = {part.__name__: part for part in (laws, surfaces, workflows, rows, lives, scaling)}
    parts["import"] = importing
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surface", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    print(f"{'':<52}{'ours':>9}{'theirs':>9}")
    for name in arguments.only:
        parts[name](arguments)


if __name__ == "__main__":
    main()
