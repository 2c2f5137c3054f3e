"""The fits whose released results are recorded, and what is recorded of each."""

import re
from functools import cache, partial

import numpy as np

import mortlaw as ml

from ..contract import conftest as tables
from ..contract import test_lives as lives

#: Formulas that the contract suite lacks: for each, the name of its data and any options of `fit`.
FURTHER = [
    # Smooths beside factors and covariates
    ("log(m) ~ s(age)", "year"),
    ("log(m) ~ s(age) + C(year)", "single"),
    ("log(m) ~ s(age) + C(year)", "single", {"loss": "negbin"}),
    ("log(m) ~ s(age) + C(year)", "rates"),
    ("logit(q) ~ s(age) + C(year)", "uneven"),
    ("log(m) ~ s(age) + C(year) + C(cohort)", "single"),
    ("log(m) ~ C(age) + s(year)", "single"),
    ("log(m) ~ C(age) + s(year)", "groups"),
    ("log(m) ~ C(age) + C(year) + s(cohort)", "single"),
    ("log(m) ~ sex*C(year) + sex:s(age)", "staggered"),
    ("log(m) ~ s(age) + C(year):age", "single"),
    ("log(m) ~ s(age) + year + I(year**2)", "single"),
    ("log(m) ~ 0 + sex + s(age)", "both"),
    ("log(m) ~ s(age) + C(year, Sum)", "single"),
    ("log(m) ~ s(age) + C(year, Treatment(2010))", "single"),
    ("log(m) ~ s(age) + age + year(linear)", "single"),
    ("log(m) ~ s(age, sp=100) + year(spline, df=3)", "single"),
    ("log(m) ~ s(age) + year(linear)", "groups"),
    ("log(m) ~ s(age) + year(linear)", "single", {"scale": "X2"}),
    ("log(m) ~ s(age) + year(linear)", "single", {"cov_type": "HC0"}),
    ("log(m) ~ s(age) + year(linear)", "aliased", {"weights": "precision"}),
    ("log(m) ~ s(age)", "year", {"standard": "standard"}),
    ("log(m) ~ s(age) + offset(I(-0.02 * (year - 2003)))", "single"),
    ("log(m) ~ s(age) + year(linear)", "open"),
    ("log(m) ~ s(age) + year(linear)", "infants"),
    ("log(m) ~ s(age); hazard ~ sex", "both"),
    ("log(m) ~ s(age) + C(year); hazard ~ sex", "both"),
    # Aliased covariates
    ("log(m) ~ s(age) + sex + male + year(linear)", "aliased"),
    ("log(m) ~ s(age) + C(year) + elapsed", "aliased"),
    ("log(m) ~ age + sex + male + year(linear)", "aliased"),
    ("log(m) ~ C(age) + C(year) + elapsed", "aliased"),
    ("gompertz ~ sex + male", "aliased"),
    # Named age-by-year models
    ("rh", "long"),
    ("rh(cohort=free)", "long"),
    ("rh(cohort_trend=0)", "long"),
    ("rh(estimator=apc)", "long"),
    ("m6", "single"),
    ("m7", "single"),
    ("m8(xc=89)", "single"),
    ("plat", "single"),
    ("plat(terms=2)", "groups"),
    ("apc(estimator=intrinsic)", "groups"),
    ("apc(estimator=apc)", "groups"),
    ("apc(estimator=autoregressive)", "groups"),
    ("apc", "single", {"clip": 3}),
    ("leecarter(link=logit)", "single"),
    ("leecarter; hazard ~ sex", "both"),
    ("leecarter; age ~ sex", "both"),
    # Other predictors with no smooth
    ("log(m) ~ age + year + I(year**2) + I(year**3)", "single"),
    ("log(m) ~ C(year) + C(year):age + C(year):I(age**2)", "single"),
    ("log(m) ~ C(age) + mult(year, age)", "single"),
    ("log(m) ~ mult(year, age)", "single"),
    ("log(m) ~ C(age) + C(year)", "single"),
    ("log(m) ~ C(age) + C(year, Sum)", "single"),
    ("log(m) ~ 0 + sex + age", "both"),
    ("log(m) ~ sex*C(year) + sex:C(age)", "staggered"),
    ("log(m) ~ cr(age, df=4) + C(year)", "single"),
    ("log(m) ~ C(age) + C(age):year(linear)", "groups"),
    ("log(m) ~ C(year)", "single", {"standard": "standard"}),
]


@cache
def frames():
    denmark = ml.datasets.load("denmark")
    men = denmark.query("sex == 'male'").drop(columns="sex")
    both = denmark.query("62 <= age < 90 and year >= 2003").drop(columns="width")
    return tables.shapes() | {
        "both": both,
        "year": men.query("30 <= age < 90 and year == 2010"),
        "long": men.query("65 <= age < 85 and year >= 1990"),
        "standard": men.query("year == 2000").drop(columns="year"),
        "aliased": both.assign(
            male=(both["sex"] == "male") * 1.0,
            elapsed=both["year"] - 2003,
            precision=1 + both["age"] % 3,
        ),
    }


def fit_further(formula, data, options):
    if "standard" in options:
        options = options | {"standard": frames()[options["standard"]]}
    return ml.fit(formula, frames()[data], **options)


def fitters():
    """Return a function that gives each case's fit, by the name of the case."""
    found = {str(case): lambda case=case: case.fit for case in tables.cases()}
    for model in lives.MODELS:
        found[f"{model}-lives"] = lambda model=model: lives.fitted(model).fit
    for formula, data, *rest in FURTHER:
        options = rest[0] if rest else {}
        name = " | ".join([formula, data, *(f"{key}={value}" for key, value in options.items())])
        found[name] = partial(fit_further, formula, data, options)
    return found


def names_of(fit):
    """Return the parameters' names, with a run such as age[62], age[63], age[64] as age[62..64]."""
    names, expected, first = [], None, None
    for name in fit.params.index:
        match = re.fullmatch(r"(.*?\[(?:T\.)?)(0|[1-9]\d*)(\].*)", name)
        if not match:
            names.append(name)
            expected = None
            continue
        before, level, after = match.groups()
        if name == expected:
            names[-1] = f"{before}{first}..{level}{after}"
        else:
            names.append(name)
            first = level
        expected = f"{before}{int(level) + 1}{after}"
    return names


def summary_of(fit):
    """Return the summary's title, its tables with a text for each row, and its equation."""
    summary = fit.summary()
    title, *_, below = re.split(r"^=+$", summary.as_text(), flags=re.M)
    rows = [["|".join(map(str.strip, row)) for row in table.data] for table in summary.tables]
    equation = below.partition("\nNotes:\n")[0]
    return {
        "title": " ".join(title.split()),
        "tables": rows,
        "equation": " ".join(equation.split()),
    }


def sample(frame, columns):
    """Return the first, the last and two other rows, as a list for each column."""
    rows = np.linspace(0, len(frame) - 1, 4).astype(int)
    return {name: frame[name].iloc[rows].tolist() for name in columns}


def prediction_of(fit):
    """Return a few fitted probabilities of death, with their standard errors."""
    return sample(fit.get_prediction(which="qx").summary_frame(), ["predicted", "se"])


def forecast_of(fit):
    """Return a few central death rates from a seeded forecast, with their intervals."""
    frame = fit.forecast(10, 20, seed=1).summary_frame("mx")
    return sample(frame, ["year", "age", "predicted", "ci_lower", "ci_upper"])
