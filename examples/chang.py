"""Chang (1998), "Using Parametric Statistical Models to Estimate Mortality Structure".

Taiwan's official life tables are not bundled. The default tables are model values, rebuilt from
Chang's printed estimates, so the yearly fits recover those estimates and leave no residual.
For observations, pass files with several years of rates or counts.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"
AGES = (0, 89)

# Table 8: the start, asymptote, a and b. Its row labels are misprinted; these fit its values.
PUBLISHED_CURVES = {
    ("female", "gompertz.m"): [77.38, 85.64, 0.0072, 1.50],
    ("female", "gompertz.weight"): [0.8601, 0.9702, 0.0115, 1.69],
    ("male", "gompertz.weight"): [0.8907, 0.9910, 0.0571, 0.91],
}
PUBLISHED_DISTANCES = pd.DataFrame(  # Table 9
    {
        "male": [0.00835, 0.00272, 0.00139, 0.01995, 0.00732, 0.00204, 0.00618, 0.01338],
        "female": [0.012511, 0.0129, 0.006344, 0.002678, 0.004283, 0.004531, 0.003248, 0.005294],
    },
    index=[1926, 1935, 1956, 1966, 1970, 1975, 1980, 1990],
).unstack()


def show(title, table, digits=4):
    """Print a table under its title."""
    print(f"\n{title}\n{table.to_string(float_format=f'{{:.{digits}g}}'.format, na_rep='')}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", help="life tables, or deaths and exposures, by sex")
parser.add_argument("--years", nargs="+", type=int, help="the years to use (default: all)")
parser.add_argument("--since", type=int, default=1956, help="the first year of the time curves")
parser.add_argument("--loss", default="relative", help="use poisson if some ages have no deaths")
args = parser.parse_args()

print(f"Data: {', '.join(args.files)}" if args.files else __doc__)
data = ml.read(*args.files) if args.files else ml.datasets.load("taiwan")
data = data[data.sex.isin(["female", "male"]) & data.year.isin(args.years or data.year)]
Path("figures").mkdir(exist_ok=True)

# Tables 2 to 7: a fit for each table.
fits = ml.fit_many(MIXTURE, data, by=["sex", "year"], ages=AGES, loss=args.loss)
for key, reason in fits.failures.items():
    print(f"Left out {key}: {reason}")
yearly = pd.concat(
    {key: fit.components().set_index("component") for key, fit in fits.items()},
    names=["sex", "year"],
)
published = ml.datasets.load("taiwan_parameters").set_index(["sex", "year", "component"])
both = pd.concat({"fitted": yearly, "published": published.reindex(yearly.index)}, axis=1)
for component in MIXTURE.split(" + "):
    table = both.xs(component, level="component")
    show(f"Tables 2 to 7: {component}, with partial life expectancies to age 110", table)
print("In 1970 the published expectancies of the female invweibull and the male gompertz")
print("do not follow from the parameters printed beside them.")

# Table 8: curves through the yearly estimates. Then the same 24-parameter form, fitted jointly.
recent = data[data.year >= args.since]
moving, options = f"{MIXTURE} ~ year(carriere)", {"by": "sex", "ages": AGES, "loss": args.loss}
two_stage = ml.fit_many(moving, recent, method="two-stage", **options)
joint = ml.fit_many(moving, recent, **options)
for sex, reason in (joint.failures | two_stage.failures).items():
    parser.error(f"no time curves for {sex}: {reason}")
curves = {}
for (sex, name), values in PUBLISHED_CURVES.items():
    if sex in two_stage:
        names = [name, f"{name}.inf", f"{name}.year.a", f"{name}.year.b"]
        curves[sex, name, "fitted"] = two_stage[sex].params[names].to_list()
        curves[sex, name, "published"] = values
curves = pd.DataFrame(curves, index=["start", "asymptote", "a", "b"]).T
show(f"Table 8: time curves from {recent.year.min()} (published: from 1956)", curves)
losses = pd.DataFrame(
    {"two-stage": two_stage.statistics.objective, "joint": joint.statistics.objective}
)
show("Loss over all those years", losses)
for sex, fit in joint.items():
    print(f"\nNotes on the joint fit, {sex}:", *fit.notes, sep="\n- ")

# Table 9: the largest gap between the observed and the fitted survival function.
test = "Kolmogorov-Smirnov"
distances = pd.DataFrame(
    {"yearly fit": {key: fit.diagnostics().statistic[test] for key, fit in fits.items()}}
)
for sex, fit in joint.items():
    years = sorted(recent.year[recent.sex == sex].unique())
    distances.loc[(sex, years), "joint fit"] = fit.diagnostics().statistic[test].to_numpy()
distances["published"] = PUBLISHED_DISTANCES
show("Table 9: Kolmogorov-Smirnov distances (Chang's limit is 0.143)", distances.round(5))

# A projection, which the paper leaves to later work.
forecasts = {sex: fit.forecast(30, nsim=300, seed=1) for sex, fit in joint.items()}
projection = pd.concat(
    {sex: f.summary_frame("ex").set_index(["age", "year"]).loc[0] for sex, f in forecasts.items()}
)[9::10]
show("Life expectancy at birth from the joint fit, with 95% intervals", projection)
print(*dict.fromkeys(note for f in forecasts.values() for note in f.notes), sep="\n")

for sex, fit in joint.items():
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    fit.plot(ax=axes[0, 0], year=data.year.max())
    forecasts[sex].plot(which="ex", ax=axes[0, 1]).set_title("Projection")
    fit.plot("paths", ax=axes[1], names=["gompertz.m", "gompertz.weight"])
    figure.suptitle(f"Joint fit, {sex}")
    figure.savefig(f"figures/chang_{sex}.png")
