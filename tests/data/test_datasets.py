"""The bundled data sets are complete, credited, and agree with their sources."""

import numpy as np
import pytest
from scipy import stats

from mortlaw.data import datasets
from mortlaw.data.arrays import frame_to_columns
from mortlaw.data.checks import check_cells
from mortlaw.data.tidy import tidy
from mortlaw.errors import MortlawError

SHAPES = {
    "us_1979": (["age", "qx"], 110),
    "us_ssa": (["year", "sex", "age", "qx"], 108 * 2 * 120),
    "cso_1980": (["sex", "age", "qx"], 2 * 100),
    "table_a_1983": (["sex", "age", "qx"], 2 * 111),
    "denmark": (["year", "sex", "age", "width", "deaths", "exposure"], 39 * 2 * 100),
    "taiwan": (["year", "sex", "age", "qx"], 8 * 2 * 101),
    "taiwan_smokers": (["sex", "smoker", "age", "qx"], 4 * 93),
}


@pytest.mark.parametrize("name", SHAPES)
def test_tables_are_complete_and_tidy(name):
    frame = datasets.load(name)
    assert (list(frame), len(frame)) == SHAPES[name]
    assert frame.notna().all(axis=None)
    assert tidy(frame) is frame
    assert check_cells(frame_to_columns(frame), frame.index).notes == ()
    assert "sex" not in frame or set(frame.sex) == {"female", "male"}


@pytest.mark.parametrize(
    ("name", "where", "qx"),
    [
        ("us_1979", "age == 0", 0.01260),
        ("cso_1980", "sex == 'male' and age == 0", 0.00418),
        ("cso_1980", "sex == 'female' and age == 0", 0.00289),
        ("table_a_1983", "sex == 'male' and age == 65", 0.012851),
        ("table_a_1983", "sex == 'female' and age == 65", 0.007336),
        ("us_ssa", "sex == 'male' and year == 1900 and age == 0", 0.145957),
    ],
)
def test_published_rates(name, where, qx):
    assert datasets.load(name).query(where).qx.item() == qx


def test_smokers_and_men_die_sooner():
    qx = datasets.load("taiwan_smokers").query("age == 50").set_index(["sex", "smoker"]).qx
    assert qx["female", "no"] < qx["female", "yes"] < qx["male", "yes"]
    assert qx["female", "no"] < qx["male", "no"] < qx["male", "yes"]


def test_denmark_ends_in_an_open_group():
    frame = datasets.load("denmark")
    assert (frame.width == np.where(frame.age == 99, np.inf, 1)).all()


def test_taiwan_follows_from_its_parameters():
    rebuilt = datasets.load("taiwan")
    assert rebuilt.attrs["description"].startswith("Model values, not observations")
    laws = {
        "weibull": lambda m, s: stats.weibull_min(m / s, scale=m),
        "invweibull": lambda m, s: stats.invweibull(m / s, scale=m),
        "gompertz": lambda m, s: stats.gompertz(np.exp(-m / s), scale=s),
    }
    tables = rebuilt.groupby(["year", "sex"]).qx
    for key, rows in datasets.load("taiwan_parameters").groupby(["year", "sex"]):
        parts = [
            r.weight * laws[r.component](r.m, r.sigma).sf(range(102)) for r in rows.itertuples()
        ]
        survival = sum(parts)
        np.testing.assert_allclose(tables.get_group(key), -np.diff(survival) / survival[:-1], 1e-9)


def test_each_set_is_described_and_credited():
    for name, description, credit in datasets.catalogue().itertuples(index=False):
        assert datasets.load(name).attrs == {"description": description, "credit": credit}
    others = {"taiwan_parameters", "channing", "standard_populations"}
    assert set(datasets.catalogue().name) == {*SHAPES, *others}


def test_each_call_gives_a_fresh_copy():
    first = datasets.load("us_1979")
    first.loc[0, "qx"] = 0.5
    assert datasets.load("us_1979").qx[0] == 0.0126


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(MortlawError, match="Did you mean 'denmark'"):
        datasets.load("danmark")
