import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy.integrate import quad

import mortlaw as ml
from mortlaw.tables.lifetable.table import from_rates


class Makeham:
    """The Standard Ultimate Survival Model of Dickson, Hardy and Waters, unless told otherwise."""

    def __init__(self, a=0.00022, b=2.7e-6, c=1.124):
        self.a, self.b, self.c = a, b, c

    def log_sf(self, x):
        return -self.a * x - self.b / np.log(self.c) * (self.c**x - 1)

    def lived(self, x, end):
        return quad(lambda y: np.exp(self.log_sf(y) - self.log_sf(x)), x, end)[0]

    def rates(self, edges):
        """Exact q and m between the edges; the last edge may be infinite."""
        age, end = np.array(edges[:-1], float), np.array(edges[1:], float)
        stop = np.minimum(end, 150)
        qx = -np.expm1(self.log_sf(stop) - self.log_sf(age))
        mx = qx / np.array([self.lived(*pair) for pair in zip(age, stop, strict=True)])
        return pd.DataFrame({"age": age, "width": end - age, "qx": qx, "mx": mx})

    def counts(self, edges, exposure, seed):
        rates = self.rates(edges)
        deaths = np.random.default_rng(seed).poisson(rates.mx * exposure)
        return rates[["age", "width"]].assign(deaths=deaths, exposure=exposure)


@pytest.fixture(scope="session")
def makeham():
    return Makeham


@pytest.fixture(scope="session")
def gompertz():
    return Makeham(a=0, b=5e-5, c=np.exp(0.095))


@pytest.fixture(scope="session")
def textbook():
    """The same model as a life table."""
    return ml.law("makeham", {"A": 0.00022, "B": 2.7e-6, "c": 1.124}, omega=130).life_table()


@pytest.fixture(scope="session")
def closed_tables():
    """A strategy for tables from age 40, in ones or fives, that end in q = 1 or an open group."""

    @st.composite
    def tables(draw):
        rates = draw(st.lists(st.floats(0, 0.6), min_size=8, max_size=8))
        width = draw(st.sampled_from([1, 5]))
        age = 40 + width * np.arange(9)
        if draw(st.booleans()):
            return from_rates(age, width, qx=[*rates, 1])
        return from_rates(age, [width] * 8 + [np.inf], mx=[*rates, draw(st.floats(0.1, 2))])

    return tables()
