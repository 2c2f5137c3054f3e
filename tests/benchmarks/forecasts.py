"""The back-test of forecasts.

python tests/benchmarks/forecasts.py COUNTS.csv [--countries DNK ISL ...] [--models NAME ...]

The file has country, sex, year, age, deaths and exposure. From each origin, each population's last
30 years at ages 0 to 89 give a forecast of up to 20 years, which stops at 2019.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

import mortlaw as ml

ORIGINS = (1980, 1990, 2000, 2009)
MIXTURE = "weibull + invweibull + gompertz"
DRAWS = {"nsim": 400, "seed": 1}
#: A fit's formula and options, and then the name and options of each of its forecasts.
FITS = [
    (
        "leecarter",
        {},
        {
            "leecarter": {},
            "leecarter, observed": {"jump_off": "observed"},
            "leecarter, model error": {"model_error": True},
        },
    ),
    ("apc", {}, {"apc": {}}),
    ("plat", {"clip": 3}, {"plat": {}, "plat, model error": {"model_error": True}}),
    ("linearlink", {}, {"linearlink": {}}),
    (
        f"{MIXTURE} ~ year(carriere)",
        {},
        {"carriere": {}, "carriere, no model error": {"model_error": False}},
    ),
    (f"{MIXTURE} ~ year(linear)", {}, {"linear": {}}),
]


def forecasts(past, horizon, wanted):
    if wanted("ml.forecast"):
        yield "ml.forecast", ml.forecast(past, horizon, **DRAWS)
    if wanted("ml.forecast, rates"):
        rates = past[["year", "age"]].assign(mx=past["deaths"] / past["exposure"])
        yield "ml.forecast, rates", ml.forecast(rates, horizon, **DRAWS)
    for formula, options, ways in FITS:
        if ways := {name: way for name, way in ways.items() if wanted(name)}:
            fit = ml.fit(formula, past, **options)
            yield from ((name, fit.forecast(horizon, **DRAWS, **way)) for name, way in ways.items())


def years_lived(mx):
    """From 0 to 90, with a constant force in each year of age; ages run along the second axis."""
    mx = np.maximum(mx, 1e-12)
    return (np.exp(mx - mx.cumsum(axis=1)) * -np.expm1(-mx) / mx).sum(axis=1)


def scores(forecast, later):
    """Return a row for each forecast year."""
    deaths, exposure = (
        later.pivot(index="year", columns="age", values=name).to_numpy()
        for name in ("deaths", "exposure")
    )
    central = forecast.summary_frame("mx")["predicted"].to_numpy().reshape(deaths.shape)
    paths = forecast.paths().to_numpy().reshape(*deaths.shape, -1)
    seen, expected = (
        np.add.reduceat(each, [0, 1, *range(5, 90, 5)], axis=1)
        for each in (deaths, central * exposure)
    )
    ratio = np.abs(np.log(np.maximum(seen, 1) / expected))
    lived = years_lived(deaths / exposure)
    columns = {
        "error": ratio.mean(axis=1, where=seen >= 20),
        "years": np.abs(years_lived(central) - lived),
    }
    observed = np.log(np.maximum(deaths, 1) / exposure)
    for level in (95, 80):
        low, high = np.log(np.percentile(paths, [50 - level / 2, 50 + level / 2], axis=2))
        half = np.sqrt(
            ((high - low) / 2) ** 2 + ndtri(0.5 + level / 200) ** 2 / np.maximum(deaths, 1)
        )
        columns[str(level)] = (np.abs(observed - (low + high) / 2) <= half).mean(
            axis=1, where=deaths >= 20
        )
    low, high = np.percentile(years_lived(paths[-1:]), [2.5, 97.5])
    frame = pd.DataFrame(columns | {"highest": central.max(axis=1)})
    frame.loc[len(frame) - 1, ["e95", "width"]] = float(low <= lived[-1] <= high), high - low
    return frame


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts")
    parser.add_argument("--countries", nargs="*")
    parser.add_argument("--models", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "The fit did not converge")
    counts = pd.read_csv(arguments.counts).query("age <= 89 and year <= 2019")
    if arguments.countries:
        counts = counts[counts["country"].isin(arguments.countries)]

    def wanted(name):
        return not arguments.models or name in (*arguments.models, "leecarter")

    rows = []
    for (country, _), table in counts.groupby(["country", "sex"]):
        for origin in ORIGINS:
            past, later = (
                table[table["year"].between(origin + a, origin + b)] for a, b in ((-29, 0), (1, 20))
            )
            if past["year"].nunique() >= 20:
                for name, forecast in forecasts(past, int(later["year"].max()), wanted):
                    rows.append(scores(forecast, later).assign(model=name, country=country))
    by_model = pd.concat(rows).groupby("model", sort=False)
    table = by_model[["error", "years", "95", "80", "e95", "width"]].mean()
    table[["error", "years"]] /= table.loc["leecarter", ["error", "years"]]
    print(
        table.assign(highest=by_model["highest"].max(), forecasts=by_model["e95"].count())
        .round(3)
        .to_string()
    )


if __name__ == "__main__":
    main()
