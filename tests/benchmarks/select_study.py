"""Simulate studies of policies under a select table, and see whether they recover the true ratio.

Run it with the path of a select table, such as the Society of Actuaries' table 3265:
`python tests/benchmarks/select_study.py t3265.xml`.
"""

import sys

import numpy as np
import pandas as pd

import mortlaw as ml

TRUE_RATIO, STUDIES, POLICIES = 0.94, 400, 20_000
#: Policies are issued over this many years, up to the end of the study.
YEARS = 35


def simulate_policies(forces, rng):
    """Return the policies that are in force at some time in 2015 to 2019."""
    age, issued = rng.integers(35, 76, POLICIES), rng.uniform(2020 - YEARS, 2020, POLICIES)
    wait = rng.exponential(size=(POLICIES, YEARS)) / (TRUE_RATIO * forces[age - 35])
    death = issued + np.where(wait < 1, np.arange(YEARS) + wait, np.inf).min(axis=1)
    dates = {"birth": issued - age, "issue_date": issued, "start": np.maximum(issued, 2015)}
    policies = pd.DataFrame(dates | {"end": np.minimum(death, 2020), "died": death < 2020})
    return policies[death > 2015]


def main(path):
    """Print the pooled ratio with its standard error, and the coverage of the 95% intervals."""
    table, rng = ml.read(path), np.random.default_rng(1)
    qx = [ml.life_table(table, issue_age=age).to_frame()["qx"][:YEARS] for age in range(35, 76)]
    forces = -np.log1p(-np.array(qx))
    studies = pd.concat(
        ml.actual_expected(simulate_policies(forces, rng), table, issue="issue_date")
        for _ in range(STUDIES)
    )
    deaths, expected = studies[["actual", "expected"]].sum()
    covered = (studies["ci_lower"] < TRUE_RATIO) & (studies["ci_upper"] > TRUE_RATIO)
    print(f"{deaths:,.0f} deaths: ratio {deaths / expected:.4f} +- {deaths**0.5 / expected:.4f}")
    print(f"True ratio {TRUE_RATIO}; coverage {covered.mean():.1%}")


if __name__ == "__main__":
    main(sys.argv[1])
