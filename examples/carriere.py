"""Carriere (1992), "Parametric Models for Life Tables": mixtures of survival functions.

The five tables are the paper's, as the Society of Actuaries distributes them. At the printed
parameters, that copy of the US table gives losses up to 3% below the printed ones, so a loss that
much lower here does not mean a better fit.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"
FOUR = "weibull + weibull + gompertz + gompertz"

# Table 1: the weight, m and sigma of each component, then the loss.
PUBLISHED_TABLE_1 = {
    "relative": [0.01632, 0.3107, 1.127, 0.01385, 22.12, 6.455, 0.96983, 82.31, 11.40, 0.495],
    "loglog": [0.01663, 0.3470, 1.289, 0.01356, 22.06, 6.378, 0.96981, 82.30, 11.44, 0.464],
    "chisq": [0.01641, 0.2481, 0.9572, 0.01170, 21.49, 5.745, 0.97189, 82.34, 11.68, 0.00126],
    "kullback": [0.01659, 0.2650, 1.038, 0.01172, 21.51, 5.737, 0.97169, 82.33, 11.68, 0.00125],
    "relative_dx": [0.01665, 0.3293, 1.239, 0.01432, 22.26, 6.606, 0.96903, 82.04, 11.26, 0.473],
    "log_dx": [0.01701, 0.3716, 1.433, 0.01408, 22.21, 6.546, 0.96891, 82.01, 11.28, 0.441],
    "chisq_dx": [0.01624, 0.2325, 0.9, 0.01068, 21.17, 5.283, 0.97308, 82.43, 11.81, 0.00081],
    "kullback_dx": [0.01647, 0.2524, 1.006, 0.0107, 21.19, 5.302, 0.97283, 82.42, 11.81, 0.0008],
}
PUBLISHED_POLLARD_LOSS = {"relative": 0.623, "loglog": 0.554, "chisq": 0.00185, "kullback": 0.00185}
PUBLISHED_POLLARD = [0.001095, 0.04413, 0.1412, 0.0008865, 9.442, 21.24, 0.00006869, 1.092]
# Sections 4 and 5: the ages, the formula, and each component's weight, m and sigma.
PUBLISHED_VALUATION = {
    ("cso_1980", "male"): (
        (0, 90),
        "weibull + invgompertz + gompertz",
        [0.03170, 49.05, 77.55, 0.01721, 20.39, 5.656, 0.95109, 78.97, 10.89],
    ),
    ("cso_1980", "female"): (
        (0, 90),
        FOUR,
        [0.007797, 5.922, 12.36, 0.04466, 47, 28.92, 0.05913, 55.97, 9.029, 0.888413, 84.87, 8.777],
    ),
    ("table_a_1983", "male"): (
        (5, 100),
        "gompertz + weibull + gompertz",
        [0.01077, 16.82, 18.07, 0.008842, 53.28, 3.469, 0.980388, 86.20, 10.65],
    ),
    ("table_a_1983", "female"): (
        (5, 100),
        FOUR,
        [0.01473, 0.3388, 1.904, 0.006268, 33.3, 10.52,
         0.008959, 55.76, 6.67, 0.970043, 90.46, 9.128],
    ),
}  # fmt: skip
# The losses of the female tables with four components, and with one Weibull dropped.
PUBLISHED_TRIALS = {"cso_1980": (0.17, 0.49), "table_a_1983": (0.15, 0.35)}


def show(title, table):
    """Print a table under its title."""
    print(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format)}")


def beside(fitted, published):
    """Put fitted values next to the paper's."""
    return pd.DataFrame({"fitted": pd.Series(fitted), "published": published})


print(__doc__)
Path("figures").mkdir(exist_ok=True)

# The US population under eight losses.
us = ml.datasets.load("us_1979")
mixtures = {loss: ml.fit(MIXTURE, us, loss, ages=(0, 90)) for loss in PUBLISHED_TABLE_1}
table_1 = pd.concat(
    {
        loss: beside({**fit.law().params, "loss": fit.objective}, PUBLISHED_TABLE_1[loss])
        for loss, fit in mixtures.items()
    },
    axis=1,
)
show("Table 1: United States 1979-81, losses on q", table_1.iloc[:, :8])
show("Table 1: losses on d", table_1.iloc[:, 8:])

# Heligman and Pollard's law has eight parameters too.
pollard = {
    loss: ml.fit("heligman_pollard", us, loss, ages=(0, 90)) for loss in PUBLISHED_POLLARD_LOSS
}
losses = beside({loss: fit.objective for loss, fit in pollard.items()}, PUBLISHED_POLLARD_LOSS)
losses["mixture"] = [mixtures[loss].objective for loss in losses.index]
show("Heligman-Pollard: losses", losses)
show("Heligman-Pollard: parameters", beside(pollard["relative"].params, PUBLISHED_POLLARD))

figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")
for fits, ax in zip((mixtures, pollard), axes, strict=True):
    fits["relative"].plot(ax=ax)
figure.savefig("figures/carriere_us.png")

# The four valuation tables.
figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
valuation, trials = {}, {}
for (name, sex), ax in zip(PUBLISHED_VALUATION, axes.flat, strict=True):
    ages, formula, values = PUBLISHED_VALUATION[name, sex]
    data = ml.datasets.load(name).query("sex == @sex and @ages[0] <= age <= @ages[1]")
    fit = ml.fit(formula, data)
    table = valuation[name, sex] = beside(fit.law().params, values)
    his = ml.law(formula, table.published)
    table.loc["loss"] = fit.objective, ((1 - his.qx(data.age) / data.qx) ** 2).sum()
    show(f"{name}, {sex}: {formula} (the second loss is computed at the published values)", table)
    print(*fit.notes, sep="\n")
    fit.plot(ax=ax).set_title(f"{name}, {sex}")
    if formula == FOUR:
        reduced = ml.fit("weibull + gompertz + gompertz", data)
        both = {"four components": fit.objective, "one Weibull fewer": reduced.objective}
        trials[name] = beside(both, PUBLISHED_TRIALS[name])
figure.savefig("figures/carriere_valuation.png")
show("Losses of the female tables without one component", pd.concat(trials))

# The appendix: a mixture is a multiple-decrement table.
lives = mixtures["relative"].decrements().pivot(index="age", columns="cause", values="lx")
lives["all"] = lives.sum(axis=1)
show("Of 100,000 US births, those alive who will die of each cause", lives[::10].astype(int))
