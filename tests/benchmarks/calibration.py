"""Are the error rates true? Coverage of intervals and size of tests, on simulated national counts.

python tests/benchmarks/calibration.py [--runs 4000] [--minutes 20] [PART ...]

The parts are parameters, functions, boundary, dispersion, component, curve, overdispersed and power.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"
CARRIERE = [0.01632, 0.3107, 1.127, 0.01385, 22.12, 6.455, 82.31, 11.40]


def counts(template, rng, dispersion=1):
    """Draw deaths about the template's expected ones, with so many times Poisson's variance."""
    mean = template["deaths"]
    if dispersion > 1:
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)
    return template.assign(deaths=rng.poisson(mean))


def expected(formula, params, rows):
    model = ml.MortalityModel.from_formula(formula, rows.assign(deaths=1.0))
    deaths = model.predict(params, which="mx") * rows["exposure"]
    return rows.assign(deaths=deaths), pd.Series(params, model.exog_names)


def coverage(formula, params, rows, runs, rng):
    template, truth = expected(formula, params, rows)
    ends = (ml.fit(formula, counts(template, rng)).conf_int() for _ in range(runs))
    share = pd.DataFrame([truth.between(each[0], each[1]) for each in ends]).mean()
    print(f"Coverage of 95% intervals, {formula}, {runs} runs\n{share.to_string()}\n", flush=True)


def function_coverage(formula, params, rows, runs, rng, options, **covariates):
    def values(table):
        return [table.expectancy(65), table.annuity(65, 0.02)]

    template, _ = expected(formula, params, rows)
    truth = values(ml.fit(formula, template, **options).life_table(**covariates))
    fits = (ml.fit(formula, counts(template, rng), **options) for _ in range(runs))
    ends = (fit.interval(values, **covariates) for fit in fits)
    share = np.mean(
        [(each["ci_lower"] <= truth) & (truth <= each["ci_upper"]) for each in ends], axis=0
    )
    print(
        f"Coverage of e(65) and the annuity, {formula} {options}, {runs} runs: {share.round(3)}",
        flush=True,
    )


def rejections(
    template, small, large, rng, runs=10**9, minutes=np.inf, ways=({},), dispersion=1, **options
):
    """Print how often each way to test rejects at 5%. A model is a formula, or that and a loss."""
    stop, rejected, seconds = time.monotonic() + 60 * minutes, [], np.zeros(len(ways))
    while len(rejected) < runs and time.monotonic() < stop:
        data = counts(template, rng, dispersion)
        fits = [ml.fit(formula, data, *loss, **options) for formula, *loss in (small, large)]
        rejected.append([])
        for at, way in enumerate(ways):
            start = time.process_time()
            rejected[-1].append(ml.lr_test(*fits, seed=rng, progress=False, **way).pvalue <= 0.05)
            seconds[at] += time.process_time() - start
    print(f"{small} against {large} {options or ''}, {len(rejected)} runs:")
    for way, rate, total in zip(ways, np.mean(rejected, axis=0), seconds, strict=True):
        print(
            f"  {way or 'default'}: rejected in {rate:.4f}, {total / len(rejected):.3f} s a test",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4000)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("parts", nargs="*")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The fit did not converge")
    warnings.filterwarnings("ignore", category=ml.BoundaryWarning)
    runs, minutes = arguments.runs, arguments.minutes

    denmark = ml.datasets.load("denmark").query("age <= 90").drop(columns=["deaths", "width"])
    adults = denmark.query("year == 2000 and age >= 40")
    men = adults.query("sex == 'male'")
    years = denmark.query("sex == 'male' and age >= 60 and age % 3 == 0 and year % 5 == 0").assign(
        width=1
    )
    # Ten times Denmark is a country of 53 million.
    nation = denmark.query("year == 2000").groupby("age", as_index=False)["exposure"].sum()
    nation["exposure"] *= 10
    null, both, steady = (expected("gompertz", [85, 10], rows)[0] for rows in (men, adults, years))
    gompertz, component, curve = (
        ["gompertz"],
        ["weibull + gompertz"],
        ["gompertz; m ~ year(carriere)"],
    )
    plain, full = ({}, {"method": "chi2"}), ({}, {"bootstrap": 199})

    def parameters(rng):
        coverage("gompertz ~ sex", [85, -0.06, 10, 0.05], adults, runs // 4, rng)
        coverage(MIXTURE, CARRIERE, nation, runs // 4, rng)

    def functions(rng):
        function_coverage(
            "gompertz ~ sex", [85, -0.06, 10, 0.05], adults, runs // 4, rng, {}, sex="male"
        )
        for options in ({}, {"tail": "law"}):
            function_coverage(MIXTURE, CARRIERE, nation, runs // 4, rng, options)

    def boundary(rng):
        rejections(both, gompertz, ["gompertz ~ sex"], rng, runs)
        for large in (["makeham"], ["gamma_gompertz"], ["gompertz", "negbin"]):
            rejections(null, gompertz, large, rng, runs, ways=plain)

    def dispersion(rng):
        decade = expected(
            "gompertz", [85, 10], denmark.query("sex == 'male' and age >= 40 and year > 2002")
        )[0]
        rejections(decade, gompertz, ["gompertz", "negbin"], rng, runs, ways=plain)

    def power(rng):
        bump = expected("weibull + gompertz", [0.0045, 50, 4, 85, 10], men)[0]
        rising = expected("gompertz; m ~ year(linear)", [85, 1.5e-4, 10], years)[0]
        for template, large in ((bump, component), (rising, curve)):
            rejections(template, gompertz, large, rng, minutes=minutes / 4, ways=full)

    parts = {
        "parameters": parameters,
        "functions": functions,
        "boundary": boundary,
        "dispersion": dispersion,
        "component": lambda rng: rejections(
            null, gompertz, component, rng, minutes=minutes, ways=plain
        ),
        "curve": lambda rng: rejections(steady, gompertz, curve, rng, minutes=minutes, ways=plain),
        "overdispersed": lambda rng: [
            rejections(
                template, gompertz, large, rng, minutes=minutes / 2, dispersion=17, scale="X2"
            )
            for template, large in ((null, component), (steady, curve))
        ],
        "power": power,
    }
    for name in arguments.parts or parts:
        parts[name](np.random.default_rng(2026))


if __name__ == "__main__":
    main()
