"""The models and the shapes of data that the contract runs on.

A new model joins here, and takes a row in the table of test_features.py.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest

import mortlaw as ml

#: Each model's formula; the same with everything free for each sex; and the shapes that do not suit it.
MODELS = {
    "law": ("gompertz", "gompertz ~ sex", ""),
    "curve": ("kannisto ~ year(linear)", "kannisto ~ sex * year(linear)", ""),
    "free": ("gompertz ~ year(free)", "gompertz ~ sex * year(free)", ""),
    "step": ("gompertz; hazard ~ I(age < 70) + year(linear)", None, ""),
    "born": ("gompertz ~ cohort(linear)", "gompertz ~ sex * cohort(linear)", ""),
    "leecarter": ("leecarter", "leecarter ~ sex", ""),
    "factors": ("leecarter(factors=2)", "leecarter(factors=2) ~ sex", "open"),
    "far": ("gompertz; hazard ~ year", None, ""),
    "cbd": ("cbd", "cbd ~ sex", ""),
    "apc": ("apc", "apc ~ sex", "uneven infants"),
    "sequential": ("apc(estimator=acp)", None, "uneven infants"),
    "glm": ("log(m) ~ age + year(linear)", "log(m) ~ sex * (age + year(linear))", ""),
    "linearlink": ("linearlink", None, ""),
    "offset": ("gompertz; hazard ~ offset(I(age / 1000)) + year(linear)", None, ""),
    "smooth": ("log(m) ~ s(age, year, k=5)", "log(m) ~ sex + sex:s(age, year, k=5)", ""),
    "additive": ("logit(q) ~ s(age) + s(year) + s(cohort, k=8)", None, "uneven"),
    "period": ("log(m) ~ s(age) + C(year)", "log(m) ~ sex * C(year) + sex:s(age)", ""),
    "bilinear": (
        "log(m) ~ s(age) + mult(age, year)",
        "log(m) ~ sex + sex:s(age) + mult(age, year); mult ~ sex",
        "",
    ),
    "wavy": ("gompertz ~ s(year, k=5)", "gompertz ~ sex + sex:s(year, k=5)", "uneven"),
    "excess": ("gompertz; hazard ~ s(age, k=6) + year(linear)", None, "uneven"),
    "standard": ("log(m) ~ age + year(linear)", None, ""),
}
#: Laws of old age have no business with infants, nor the mixture without them.
MIXTURE = "weibull + invweibull + gompertz ~ year(linear)"
OF_BOTH_SEXES = ("staggered", "labels")


def grouped(data, ages, years=1):
    starts = np.array(ages)[np.searchsorted(ages, data["age"], "right") - 1]
    data = data.assign(age=starts, year=data["year"] // years * years)
    return data.groupby(["year", "age"], as_index=False)[["deaths", "exposure"]].sum()


@cache
def shapes():
    denmark = ml.datasets.load("denmark")
    both = denmark.query("62 <= age < 90 and year >= 2003").drop(columns="width")
    men, single = denmark.query("sex == 'male'"), both.query("sex == 'male'").drop(columns="sex")
    labels = both.assign(sex=both["sex"].map({"male": "Men", "female": "Women"}))
    labels = labels.assign(
        band=pd.cut(labels["year"], 2),
        seen=pd.to_datetime(labels["year"].astype(str), format="%Y").dt.date,
    )
    return {
        "single": single,
        "groups": grouped(
            men.query("55 <= age < 90 and 1975 <= year < 2010"), range(55, 90, 5), 5
        ).assign(year_width=5),
        "open": men.query("age >= 66 and year >= 2005").drop(columns="sex"),
        "rates": single[["year", "age"]].assign(
            qx=-np.expm1(-single["deaths"] / single["exposure"])
        ),
        "uneven": single.query("year not in (2005, 2008, 2009)"),
        "infants": grouped(men.query("age < 90 and year >= 2005"), [0, 1, *range(5, 90, 5)]),
        "staggered": both.query(
            "(sex == 'male' and year <= 2010) or (sex == 'female' and year >= 2004)"
        ),
        "labels": labels.set_axis([f"row {index}" for index in labels.index]),
    }


@dataclass(frozen=True)
class Case:
    model: str
    shape: str
    formula: str
    loss: str | None = None

    def __str__(self):
        return "-".join(filter(None, (self.model, self.shape, self.loss)))

    @property
    def data(self):
        return shapes()[self.shape]

    @property
    def fit(self):
        return _fitted(self)

    @property
    def group(self):
        """The covariates of one table, in the data's own labels."""
        row = self.data.query("year == 2005 or year == 2006").iloc[-1]
        return {name: row[name] for name in ("sex", "year") if name in row}

    @property
    def moves(self):
        return self.model != "law"

    def refit(self, data=None, **options):
        if self.model == "standard":
            options["standard"] = ml.datasets.load("denmark").query(
                "sex == 'male' and year == 2000"
            )[["age", "width", "deaths", "exposure"]]
        return ml.fit(self.formula, self.data if data is None else data, self.loss, **options)


@cache
def _fitted(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return case.refit()


def cases():
    for model, (formula, by_sex, refused) in MODELS.items():
        for shape in shapes():
            text = by_sex if shape in OF_BOTH_SEXES else formula
            if (
                text
                and shape not in refused
                and (
                    shape != "infants" or model in ("leecarter", "linearlink", "smooth", "bilinear")
                )
            ):
                yield Case(model, shape, text)
    for model in ("law", "curve", "leecarter", "cbd", "sequential", "linearlink", "smooth"):
        for shape in ("single", "groups"):
            yield Case(model, shape, MODELS[model][0], "negbin")
    yield Case("bilinear", "single", MODELS["bilinear"][0], "negbin")
    for shape in OF_BOTH_SEXES:
        yield Case("lilee", shape, "lilee ~ sex")
    yield Case("mixture", "infants", MIXTURE)
    yield Case("tail", "single", "invweibull(m=30, sigma=10, weight=0.01) + gompertz ~ year(free)")


@pytest.fixture(params=list(cases()), ids=str)
def case(request):
    return request.param


@pytest.fixture(
    params=[c for c in cases() if c.shape in OF_BOTH_SEXES and c.model in MODELS], ids=str
)
def by_sex(request):
    """A case whose every parameter is free for each sex, with the formula of one sex."""
    return request.param, MODELS[request.param.model][0]


def is_representative(case):
    return case.shape == "single" or case.model in ("mixture", "lilee")


@pytest.fixture(params=list(filter(is_representative, cases())), ids=str)
def once(request):
    """Each model on one shape, for the checks that the shape has no bearing on."""
    return request.param


@pytest.fixture(params=[name for name in shapes() if name not in OF_BOTH_SEXES])
def table(request):
    """One year of each shape."""
    data = shapes()[request.param]
    return data[data["year"] == data["year"].max()]
