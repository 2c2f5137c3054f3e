"""The closed tail of the mixture, against what was observed past the fitted ages.

Usage: python tests/benchmarks/tail.py COUNTS.csv

The file has country, sex, year, age, deaths and exposure, at ages 0 to 109.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"


def observed(table, age=95):
    """Return the life expectancy of the counts, with the oldest ages pooled to hold 20 deaths."""
    table = table.query("age >= @age").sort_values("age")[["age", "deaths", "exposure"]].fillna(0)
    later = table["deaths"][::-1].cumsum()[::-1]
    top = table["age"][(later >= 20) | (table["age"] == age)].max()
    pooled = table.groupby(table["age"].clip(upper=top))[["deaths", "exposure"]].sum().reset_index()
    pooled["width"] = np.where(pooled["age"] == top, np.inf, 1)
    return ml.life_table(pooled).expectancy(age)


def errors(counts):
    for (country, sex, year), table in counts.query("year in (1960, 1985, 2015)").groupby(
        ["country", "sex", "year"]
    ):
        fit, truth = ml.fit(MIXTURE, table, ages=(0, 90)), observed(table)
        closed, pure = (each.life_table().expectancy(95) / truth - 1 for each in (fit, fit.law()))
        yield {
            "country": country,
            "sex": sex,
            "year": year,
            "closed": abs(closed),
            "pure": abs(pure),
        }


def rising_years(counts):
    us = ml.datasets.load("us_ssa")
    populations = {name: counts[counts["country"] == name] for name in ("JPN", "SWE")}
    populations |= {"US": us, "US from 1950": us.query("year >= 1950")}
    for country, sex in product(populations, ("female", "male")):
        rows = populations[country].query("sex == @sex")
        fit = ml.fit(f"{MIXTURE} ~ year(carriere)", rows, ages=(0, 90))
        years = range(rows["year"].min(), rows["year"].max() + 31)
        ex = [fit.life_table(year=year).to_frame().query("age >= 65")["ex"] for year in years]
        print(
            f"{country} {sex}: life expectancy rises with age in {sum((e.diff() > 0).any() for e in ex)} of {len(years)} years"
        )


if __name__ == "__main__":
    counts = pd.read_csv(sys.argv[1])
    found = pd.DataFrame(errors(counts))
    print("Error of life expectancy at 95")
    print(found.groupby("year")[["closed", "pure"]].agg(["count", "median", "max"]).round(3))
    rising_years(counts)
