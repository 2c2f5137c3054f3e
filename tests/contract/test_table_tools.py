"""What is done with a life table works wherever the table comes from, and inside `interval`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml

SCALE = {"age": range(120), "improvement": 0.01}
COUPLE = {"sex": ["male", "female"], "year": 2012}


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.query("age >= 55 and year >= 2003")


@pytest.fixture(scope="module")
def law(data):
    return ml.fit("gompertz ~ sex * year(linear)", data, ages=(55, 95))


@pytest.fixture(scope="module")
def surface(data):
    return ml.fit("leecarter ~ sex", ml.regroup(data, range(55, 95, 5)))


@pytest.fixture(scope="module")
def forecast(data):
    return ml.forecast(data, 45, nsim=40, seed=1)


@pytest.fixture(
    scope="module",
    params=["counts", "groups", "generation", "law", "surface", "saved", "forecast", "cohort"],
)
def source(request, data, law, surface, forecast, tmp_path_factory):
    """A table, and a function that gives intervals on it."""
    men, origin = {"sex": "male", "year": 2012}, request.param
    if origin in ("counts", "groups", "generation"):
        given = ml.regroup(data, range(55, 95, 5)) if origin == "groups" else data
        if origin == "generation":
            given, men = request.getfixturevalue("denmark"), {"sex": "male", "cohort": 1912}
        table = ml.life_table(given, **men)
        return table, lambda function: table.interval(function, alpha=0.2, nsim=20)
    if origin == "saved":
        law.save(path := tmp_path_factory.mktemp("fits") / "fit.json")
        law = ml.load(path)
    maker, where = {
        "surface": (surface, men),
        "forecast": (forecast, men | {"year": 2030}),
        "cohort": (forecast, {"sex": "male", "cohort": 1957}),
    }.get(origin, (law, men))
    return maker.life_table(**where), lambda function: maker.interval(function, **where)


def values(table):
    couple = ml.two_lives(table, table.adjusted(0.7, -3))
    return [
        table.survival(65, 20),
        table.endowment(65, 0.03, 10, freq=4),
        table.reserve(65, 0.03, 10),
        table.annuity(65, {1: 0.02, 20: 0.04}, growth=0.02, freq=12),
        couple.annuity(65, 66, 0.03, "reversionary"),
        ml.decompose(table, table.adjusted(0.9), age=65)["contribution"].sum(),
    ]


def test_the_identities_hold(source):
    table = source[0]
    assert table.endowment(65, 0.25, 10) == pytest.approx(1 - 0.2 * table.annuity(65, 0.25, 10))
    assert table.reserve(65, 0.03, 10) == pytest.approx(
        1 - table.annuity(75, 0.03) / table.annuity(65, 0.03)
    )
    assert table.adjusted(2).survival(65, 20) == pytest.approx(table.survival(65, 20) ** 2)
    assert ml.two_lives(table, table).annuity(65, 65, 0.03, term=1, defer=20) == pytest.approx(
        table.adjusted(2).pure_endowment(65, 0.03, 20)
    )
    gain = table.adjusted(0.9).expectancy(65) - table.expectancy(65)
    assert values(table)[-1] == pytest.approx(gain)
    assert values(pickle.loads(pickle.dumps(table))) == values(table)


def test_frames_made_from_it_keep_its_life_expectancy_and_notes(source):
    table, still = source[0], SCALE | {"improvement": 0}
    for again in (
        ml.life_table(ml.regroup(table, [65, 80])),
        ml.life_table(ml.project(table, still, 2012, 2070), cohort=1947),
    ):
        assert again.expectancy(65) == pytest.approx(table.expectancy(65))
        assert set(table.notes) <= set(again.notes)
    old = ml.standardise(table, {"65+": 1})
    assert old["rate"].item() == pytest.approx(1 / table.expectancy(65))
    for made in (old.attrs, ml.decompose(table, table).attrs, vars(ml.two_lives(table, table))):
        assert set(table.notes) <= set(made["notes"])
    assert set(table.notes) < set(table.adjusted(0.9).notes)
    assert_allclose(table.plot("ex").lines[0].get_ydata(), table.to_frame()["ex"])


def test_they_work_inside_an_interval(source):
    table, interval = source
    ends = interval(values)
    assert_allclose(ends["predicted"], values(table))
    assert (ends["ci_lower"] < ends["predicted"]).all()
    assert (ends["predicted"] < ends["ci_upper"]).all()
    assert set(table.notes) <= set(ends.attrs["notes"])


def test_frames_work_inside_an_interval(law):
    def of_frames(table):
        later = ml.life_table(ml.project(table, SCALE, 2012, 2013), year=2013)
        grouped = ml.life_table(ml.regroup(table, [65, 80]))
        rate = ml.standardise(table)["rate"].item()
        return [table.expectancy(65), grouped.expectancy(65), later.expectancy(65), rate]

    ends = law.interval(of_frames, sex="male", year=2012)
    assert_allclose(ends.loc[1], ends.loc[0], rtol=1e-6)
    assert (ends.loc[2] > ends.loc[0]).all()
    assert ends.loc[3, "ci_lower"] < ends.loc[3, "predicted"] < ends.loc[3, "ci_upper"]


def test_a_fit_stands_for_its_tables(surface):
    table = surface.life_table(sex="female", year=2012)
    rate = ml.standardise(surface).query("sex == 'female' and year == 2012")["rate"].item()
    assert rate == pytest.approx(ml.standardise(table)["rate"].item())
    for frame in (ml.regroup(surface, [55, 65]), ml.project(surface, SCALE, 2012, 2013)):
        again = ml.life_table(frame, sex="female", year=2012)
        assert again.expectancy(65) == pytest.approx(table.expectancy(65))


def gap(man, woman):
    return woman.expectancy(65) - man.expectancy(65)


@pytest.mark.parametrize("name", ["law", "surface"])
def test_the_errors_of_separately_fitted_lives_add_in_squares(request, name):
    fit = request.getfixturevalue(name)
    each = [fit.interval(lambda t: t.expectancy(65), sex=sex, year=2012) for sex in COUPLE["sex"]]
    both = fit.interval(gap, **COUPLE)
    widths = [ends["ci_upper"] - ends["ci_lower"] for ends in (both, *each)]
    assert both["predicted"] == pytest.approx(each[1]["predicted"] - each[0]["predicted"])
    assert widths[0] == pytest.approx(np.hypot(*widths[1:]), rel=1e-3)
    # The gap between two equal lives is 0 up to rounding, which is 4e-15 in an expectancy of 17 years
    # and is magnified by the delta method's finite differences. A real gap's interval is about 0.1 wide.
    assert_allclose(fit.interval(gap, sex=["male", "male"], year=2012), 0, atol=1e-9)


def test_a_forecasts_couple_follows_one_path(forecast):
    paths = forecast.paths("ex").xs((2030, 65), level=("year", "age"))
    ends = forecast.interval(gap, **COUPLE | {"year": 2030})
    expected = (paths.loc["female"] - paths.loc["male"]).quantile([0.025, 0.975])
    assert_allclose(ends[["ci_lower", "ci_upper"]], expected)
    with pytest.raises(ml.MortlawError, match="given 2 life tables"):
        forecast.interval(values, **COUPLE | {"year": 2030})
    with pytest.raises(ml.MortlawError, match="sex= has 2, cohort= has 3"):
        forecast.interval(gap, sex=COUPLE["sex"], cohort=[1950, 1951, 1952])
