"""The coverage of intervals and the size of tests, for lives that are weighted by amounts.

Each study has 4,000 pensioners, of whom about 1,400 die. Their pensions are lognormal with a
standard deviation of 1 on the log scale, so the largest tenth hold 39% of the money. Mortality is
Gompertz's, 0.4 higher for men on the log scale. `region` and `band` (a pension in the top third)
have no effect.

python tests/benchmarks/amounts.py [--runs 1000] [--size 4000] [--spread 1] [MODEL ...]
"""

import argparse
import time
from collections import defaultdict

import numpy as np
import pandas as pd

import mortlaw as ml

MODE, SIGMA, MALE = 85.0, 10.0, 0.4
#: The smaller model of each kind, to which a term with no effect is added.
MODELS = {
    "law": "gompertz; hazard ~ sex",
    "predictor": "log(m) ~ age + sex",
    "smooth": "log(m) ~ s(age) + sex",
}
NULL_TERMS = {"law": ["band"], "predictor": ["region"], "smooth": ["band"]}


def study(seed, size, spread):
    """Return pensioners who are observed for up to eight years."""
    rng = np.random.default_rng(seed)
    male, entry = rng.random(size) < 0.5, rng.uniform(62, 88, size)
    due = rng.exponential(size=size) / np.exp(MALE * male)
    death = MODE + SIGMA * np.log(np.exp((entry - MODE) / SIGMA) + due)
    censored = entry + rng.uniform(4, 8, size)
    score = rng.normal(size=size)
    return pd.DataFrame(
        {
            "sex": np.where(male, "male", "female"),
            "region": pd.Categorical.from_codes(rng.integers(4, size=size), list("NESW")),
            "band": (score > 0.43).astype(float),
            "pension": np.exp(9 + spread * score),
            "entry": entry,
            "exit": np.minimum(death, censored),
            "died": death < censored,
        }
    )


def outcomes(lives, kinds):
    """Yield each model and check, with whether the interval covered or the test rejected."""
    true_q = -np.expm1(np.exp((80 - MODE) / SIGMA) - np.exp((81 - MODE) / SIGMA))
    for kind in kinds:
        formula = MODELS[kind]
        fit = ml.fit(formula, lives, amount="pension")
        low, high = fit.conf_int().filter(like="sex", axis=0).iloc[0]
        yield (kind, "covers the effect of sex"), low < MALE < high
        low, high = fit.get_prediction({"age": 80, "sex": "female"}).conf_int()[0]
        yield (kind, "covers q at 80"), low < true_q < high
        for term in NULL_TERMS[kind]:
            larger = ml.fit(f"{formula} + {term}", lives, amount="pension")
            yield (kind, f"rejects {term}"), ml.lr_test(fit, larger).pvalue < 0.05


def main():
    """Print the percentage of studies in which each interval covers and each test rejects."""
    parser = argparse.ArgumentParser()
    parser.add_argument("kinds", nargs="*", default=list(MODELS))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--size", type=int, default=4000)
    parser.add_argument("--spread", type=float, default=1.0)
    arguments = parser.parse_args()
    effective_deaths = []
    started, results = time.process_time(), defaultdict(list)
    for seed in range(arguments.runs):
        lives = study(seed, arguments.size, arguments.spread)
        claims = lives["pension"][lives["died"]]
        effective_deaths.append(claims.sum() ** 2 / (claims @ claims))
        for key, outcome in outcomes(lives, arguments.kinds):
            results[key].append(outcome)
    print((100 * pd.DataFrame(results).mean()).unstack(sort=False).round(1).to_string())
    print(f"Median effective deaths: {np.median(effective_deaths):.0f}")
    print(f"{time.process_time() - started:.0f} s of CPU time")


if __name__ == "__main__":
    main()
