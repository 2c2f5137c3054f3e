"""Individual lives: speed, memory, error rates, and agreement with lifelines.

python tests/benchmarks/lives.py [--runs 1000] [PART ...]

The parts are scale, coverage and lifelines. lifelines holds pandas below 3, so give it an
environment of its own.
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd

import mortlaw as ml

M, SIGMA, MALE, SCORE = 88.0, 10.0, 0.4, 0.2


def members(size, rng, constant=0.0, years=10):
    """Draw lives that enter at 50 to 85, under Makeham's law with two covariates on the hazard."""
    male, score = rng.random(size) < 0.5, rng.normal(size=size)
    entry, ratio = rng.uniform(50, 85, size), np.exp(MALE * male + SCORE * score)
    senescent = M + SIGMA * np.log(np.exp((entry - M) / SIGMA) + rng.exponential(size=size) / ratio)
    accident = entry + rng.exponential(size=size) / (constant * ratio + 1e-300)
    death, end = np.minimum(senescent, accident), entry + rng.uniform(0, years, size)
    times = {"entry": entry, "exit": np.minimum(death, end), "died": death < end}
    return pd.DataFrame({"sex": np.where(male, "male", "female"), "score": score} | times)


def dated(lives, rng):
    birth = rng.uniform(2000, 2005, len(lives)) - lives["entry"]
    times = {"birth": birth, "start": birth + lives["entry"], "end": birth + lives["exit"]}
    return lives.drop(columns=["entry", "exit"]).assign(**times)


def seconds(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scale(runs, rng):
    lives = dated(members(1_000_000, rng, 0.002), rng)
    works = {
        "makeham; hazard ~ sex + score": lambda d: ml.fit("makeham; hazard ~ sex + score", d).bse,
        "makeham ~ sex + score": lambda d: ml.fit("makeham ~ sex + score", d).bse,
        "exposures by sex, year and age": lambda d: ml.exposures(d, by="sex"),
    }
    for name, work in works.items():
        sized = [lambda d=lives[:size], work=work: work(d) for size in (1_000_000, 100_000)]
        (slow, quick), (large, small) = [seconds(w, 2) for w in sized], map(megabytes, sized)
        print(
            f"{name}, a million lives: {slow:.1f} s and {large:.0f} MB; {slow / quick:.1f} and "
            f"{large / small:.1f} times those of 100,000",
            flush=True,
        )


def coverage(runs, rng):
    truth, standard = [M, SIGMA, MALE], ml.law("gompertz", {"m": M, "sigma": SIGMA}).life_table()
    ratio, covered = np.exp(MALE), []
    for _ in range(runs):
        lives = members(2000, rng).assign(pension=rng.lognormal(9, 1, 2000))
        fit = ml.fit("gompertz; hazard ~ sex + score", lives)
        ends = fit.conf_int()
        row = dict(ends[0].le([*truth, SCORE]) & ends[1].ge([*truth, SCORE]))
        # The standard lacks both effects, so the true ratio is their mean over the expected deaths.
        men = lives.query("sex == 'male'")
        exact = np.exp(np.subtract(men[["entry", "exit"]].to_numpy(), M) / SIGMA) @ [-1, 1]
        for name, amount in {"lives": None, "amounts": "pension"}.items():
            weight = exact * (men[amount] if amount else 1)
            target = ratio * np.average(np.exp(SCORE * men["score"]), weights=weight)
            found = ml.actual_expected(men, standard, amount=amount).iloc[0]
            row[f"actual over expected, by {name}"] = found.ci_lower <= target <= found.ci_upper
        covered.append(row)
    print(f"Coverage of 95% intervals, {runs} runs\n{pd.DataFrame(covered).mean().to_string()}")


def lifelines(runs, rng):
    from lifelines import WeibullAFTFitter

    lives = members(100_000, rng)
    frame = lives.assign(sex=lives["sex"] == "male").astype(float)
    found = {}

    def ours():
        found["ours"] = fit = ml.fit("weibull; hazard ~ sex + score", lives)
        return fit.bse

    def theirs():
        found["theirs"] = WeibullAFTFitter().fit(frame, "exit", "died", entry_col="entry")

    quick, slow = seconds(ours, 5), seconds(theirs, 3)
    (m, sigma, *effects), peer = found["ours"].params, found["theirs"].params_
    # In their form the covariates stretch time, so each effect is ours over minus the shape.
    pairs = {
        "log-likelihood": (found["ours"].llf, found["theirs"].log_likelihood_),
        "scale": (m, np.exp(peer["lambda_", "Intercept"])),
        "shape": (m / sigma, np.exp(peer["rho_", "Intercept"])),
        "male": (-effects[0] * sigma / m, peer["lambda_", "sex"]),
        "score": (-effects[1] * sigma / m, peer["lambda_", "score"]),
    }
    print(pd.DataFrame(pairs, ["mortlaw", "lifelines"]).T.to_string(float_format="{:.6f}".format))
    print(f"{quick:.2f} s against {slow:.2f} s: {slow / quick:.1f} times faster (target 5)")


def main():
    parts = {"scale": scale, "coverage": coverage, "lifelines": lifelines}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["scale", "coverage"])
    parser.add_argument("--runs", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.runs, np.random.default_rng(1))


if __name__ == "__main__":
    main()
