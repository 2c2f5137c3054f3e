import os
import sys
from pathlib import Path

# Two workers with a BLAS pool each would fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

import mortlaw as ml


@pytest.fixture(scope="session")
def us():
    return ml.datasets.load("us_1979").query("age <= 90")


@pytest.fixture(scope="session")
def denmark():
    return ml.datasets.load("denmark")


@pytest.fixture(scope="session")
def men(denmark):
    """Danish males, 1974 to 2012, at ages 50 to 89."""
    return denmark.query("sex == 'male' and 50 <= age <= 89").drop(columns="width")


@pytest.fixture(scope="session")
def one_year(denmark):
    """Danish males in 2000, at ages 0 to 90."""
    return denmark.query("sex == 'male' and year == 2000 and age <= 90").drop(columns="width")


@pytest.fixture(scope="session")
def reference():
    return lambda name: pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


@pytest.fixture(scope="session")
def glm():
    """Fit a statsmodels Poisson GLM to deaths and exposures."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    def fit(terms, data, weights=None, **options):
        family, exposure = sm.families.Poisson(), data["exposure"]
        model = smf.glm(
            f"deaths ~ {terms}", data, family=family, exposure=exposure, var_weights=weights
        )
        return model.fit(tol=1e-12, **options)

    return fit


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def fives(denmark):
    """Ten five-year age groups by seven five-year periods."""
    data = denmark.query("sex == 'male' and 40 <= age < 90 and 1975 <= year < 2010")
    data = data.assign(age=data["age"] // 5 * 5, year=data["year"] // 5 * 5)
    data = data.groupby(["year", "age"], as_index=False)[["deaths", "exposure"]].sum()
    return data.assign(cohort=data["year"] - data["age"])


@pytest.fixture(scope="session")
def lee_carter(men):
    return ml.fit("leecarter", men)


@pytest.fixture(scope="session")
def moving():
    data = ml.datasets.load("us_ssa").query("sex == 'male' and year % 10 == 0")
    return ml.fit("weibull + invweibull + gompertz ~ year(carriere)", data, ages=(0, 90))


@pytest.fixture(scope="session")
def log_rates():
    """Return the log central rates of counts, as a matrix of ages by years."""

    def matrix(data):
        rates = data.assign(m=data["deaths"] / data["exposure"])
        return np.log(rates.pivot(index="age", columns="year", values="m").to_numpy())

    return matrix


@pytest.fixture(scope="session")
def hostile(denmark):
    data = denmark.query("year == 2000 and 50 <= age < 90")
    data = data.assign(
        **{"=cmd": data["sex"].map({"female": "1", "male": "<script>$x^2$ & 100%_\\input"})}
    )
    return ml.fit("gompertz ~ `=cmd`", data.drop(columns="sex"))
