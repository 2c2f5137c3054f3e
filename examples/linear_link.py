"""The Linear-Link study (2021, doi:10.12677/aam.2021.105154): mortality from life expectancy.

The paper uses China in 1995-2018, and Taiwan for its correlations; neither is bundled. The default
is Denmark in the same layout: both sexes together, ages 0-89, 24 years. So the parameter counts
must match the published ones, and the other figures can agree only in their pattern.
For another population, pass files of deaths and exposures by single age and year.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import mortlaw as ml

RH = "rh(link=logit)"
PUBLISHED_MODELS = pd.DataFrame(  # Table 3
    {
        "leecarter(link=logit)": [202, 71535.4, 72681.21],
        RH: [308, 51470.48, 53217.54],
        "apc(link=logit)": [218, 61089.15, 62325.71],
        "cbd": [48, 472370.6, 472642.8],
        "plat(terms=2, link=logit)": [240, 57167.67, 58529.02],
    },
    index=["parameters", "aic", "bic"],
).T
PUBLISHED_CORRELATIONS = pd.DataFrame(  # Table 2
    {
        "mx": [-0.88, -0.95, -0.95, -0.94, -0.93, -0.97, -0.98, -0.99, -0.99, -0.93, -0.72],
        "dx": [-0.88, -0.95, -0.94, -0.93, -0.92, -0.97, -0.98, -0.99, -0.30, 0.98, 0.58],
    },
    index=range(0, 101, 10),
)
PUBLISHED_ERRORS = pd.DataFrame(  # Table 4
    [[5.56e-4, 6.47e-5, 8.04e-3, 2.26e-3], [-3.94e-3, 1.66e-4, 1.29e-2, 4.99e-3]],
    index=["published: linearlink", "published: rh"],
    columns=["ME", "MSE", "RMSE", "MAE"],
)


def show(title, table, digits=3):
    """Print a table under its title."""
    print(f"\n{title}\n{table.to_string(float_format=f'{{:.{digits}g}}'.format)}")


def beside(fitted, published):
    """Put the fitted values next to the paper's."""
    fitted = fitted.reindex_like(published)
    return pd.concat({"fitted": fitted, "published": published}, axis=1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", help="deaths and exposures by single age and year")
args = parser.parse_args()

print(f"Data: {', '.join(args.files)}" if args.files else __doc__)
data = ml.read(*args.files) if args.files else ml.datasets.load("denmark")
last = data.year.max()
data = data[data.ne("total").all(axis=1) & (data.age < 90) & (data.year > last - 45)]
history = data.groupby(["year", "age"], as_index=False)[["deaths", "exposure"]].sum()
data = history[history.year > last - 24]
Path("figures").mkdir(exist_ok=True)

# Table 3: five binomial models, without the three oldest and youngest cohorts.
ranking = ml.select(data, PUBLISHED_MODELS.index, clip=3)
models = beside(ranking.set_index("formula"), PUBLISHED_MODELS)
show("Table 3: binomial models", models.round().astype(int))

# Table 2 uses up to 45 years, with rates from 86 to 110 by Kannisto's law fitted at 80-89.
# The correlations are of the data, whatever the loss; "squared" accepts a rate of 0.
closed = ml.close(history, "kannisto", fit_ages=(80, 89), start=86)
correlations = ml.fit("linearlink", closed, loss="squared").correlations()
correlations = beside(correlations, PUBLISHED_CORRELATIONS)
show("Table 2: correlation of log rates with log life expectancy", correlations.round(2))

# Table 4: fit on 12 years and predict 12. The paper tells Linear-Link the life expectancy of the
# predicted years, which its rival does not get; the second row is the fair contest.
tests = [
    ml.backtest("linearlink", data, holdout=12, observed_expectancy=True, nsim=100),
    ml.backtest("linearlink", data, holdout=12, nsim=100),
    ml.backtest(RH, data, holdout=12, clip=3, nsim=100),
]
errors = pd.concat(tests).set_index("formula")[PUBLISHED_ERRORS.columns]
show("Table 4: errors in the last 12 years' death rates", pd.concat([errors, PUBLISHED_ERRORS]))
print(*dict.fromkeys(note for test in tests for note in test.notes), sep="\n")

# Table 5: Lee-Carter simulates life expectancy, and Linear-Link turns each path into tables.
forecast = ml.fit("linearlink", data).forecast(22, nsim=500, seed=1)
expectancy = forecast.summary_frame("ex", alpha=0.01).set_index(["age", "year"]).loc[0]
show("Life expectancy at birth, with 99% intervals", expectancy[::7], digits=4)
print("Published for China (Table 5): 80.30 in 2019, and 85.28 in 2040.")

# Section 4: the yearly fall in q, in the data and in the forecast.
future = forecast.summary_frame("qx").rename(columns={"predicted": "qx"})[["year", "age", "qx"]]
falls = pd.concat(
    [
        ml.improvement(data, between=[last - 20, last - 10, last]),
        ml.improvement(future, between=[last + 2, last + 22]),
    ]
)
falls = 100 * falls.pivot(index="age", columns=["year", "year_end"], values="improvement")
bands = falls.groupby(falls.index // 10 * 10).mean()
show("Yearly improvement in per cent, by ten-year age group", bands.round(2))

figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
closure, rates, fan, improvement = axes.flat
tail = closed.query("year == @last and age >= 85")
closure.semilogy(tail.age, tail.mx, label="Kannisto")
observed = data.query("year == @last and age >= 60")
closure.plot(observed.age, observed.deaths / observed.exposure, "k.", label="observed")
closure.set(xlabel="Age", ylabel="Central death rate", title=f"Kannisto closure, {last}")
curve = forecast.summary_frame("mx", alpha=0.01).query("year == @last + 22")
rates.fill_between(curve.age, curve.ci_lower, curve.ci_upper, alpha=0.3, label="99% interval")
rates.semilogy(curve.age, curve.predicted, label="Linear-Link")
rival = ml.fit("leecarter", data).forecast([last + 22], nsim=1).summary_frame("mx")
rates.plot(rival.age, rival.predicted, "k:", label="Lee-Carter")
rates.set(xlabel="Age", ylabel="Central death rate", title=f"Forecast for {last + 22}")
forecast.plot(which="ex", ax=fan)
for (start, end), values in bands.items():
    improvement.plot(values.index + 5, values, "o-", label=f"{start} to {end}")
improvement.set(xlabel="Age", ylabel="Per cent a year", title="Improvement")
for ax in (closure, rates, improvement):
    ax.legend()
figure.savefig("figures/linear_link.png")
