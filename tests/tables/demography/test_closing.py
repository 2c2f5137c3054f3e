import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit

from mortlaw.data.datasets import load
from mortlaw.errors import MortlawError
from mortlaw.notes import Note
from mortlaw.tables import close, graduate, life_table, ungroup

from ..helpers import codes, note_of


def test_kannisto_closure_recovers_the_law():
    mx = expit(-10.5 + 0.1 * (np.arange(60, 111) + 0.5))
    rates = pd.DataFrame({"age": range(60, 90), "mx": mx[:30]})
    counts = rates[["age"]].assign(deaths=1000 * rates.mx, exposure=1000)
    for data in (rates, counts):
        closed = close(data)
        assert_allclose(closed.mx, mx)
        assert (closed.age.iloc[-1], closed.width.iloc[-1], closed.qx.iloc[-1]) == (110, np.inf, 1)


def test_kannisto_closure_of_counts_solves_the_poisson_score(gompertz):
    data = gompertz.counts(range(80, 100), np.geomspace(300, 1, 19), seed=4)
    design = np.array([np.ones(19), data.age - 90])

    def score(line):
        m = expit(line @ design)
        return design @ ((data.deaths - data.exposure * m) * (1 - m))

    expected = expit(root(score, [-1, 0.1]).x @ design)
    assert_allclose(close(data, start=80).mx[:19], expected, rtol=1e-6)


def test_gompertz_closure_is_least_squares_weighted_by_deaths(gompertz):
    data = gompertz.counts(range(50, 90), 2000.0, seed=2)
    old = data.query("60 <= age <= 84")
    line = np.polyfit(old.age, np.log(old.deaths / old.exposure), 1, w=np.sqrt(old.deaths))
    closed = close(data, "gompertz", fit_ages=(60, 84), start=80, omega=105)
    assert_allclose(closed.mx[30:], np.exp(np.polyval(line, np.arange(80, 106))))
    assert_allclose(closed.mx[:30], (data.deaths / data.exposure)[:30])
    assert set(closed) == {"age", "width", "qx", "mx"}


def test_rates_above_one_give_a_finite_closure_or_an_error_that_names_them():
    data = pd.DataFrame({"age": range(95, 101), "mx": [0.3, 0.4, 0.5, 1.2, 0.6, 6]})
    closed = close(data)
    assert closed.mx.between(0.3, 1).all()
    assert "age 98" in note_of(closed, "rates_left_out_of_closure")
    with pytest.raises(MortlawError, match="at least 1 at ages 98, 100"):
        close(data, fit_ages=(98, 100))


def test_five_year_counts_go_all_the_way_to_a_premium(gompertz):
    edges = [*range(15, 90, 5), np.inf]
    data = pd.concat(
        gompertz.counts(edges, 1e6, seed).assign(marital=name, country="X", cohort=range(15))
        for seed, name in enumerate(["married", "single"])
    )
    closed = close(ungroup(graduate(data)), "gompertz")
    assert list(closed) == ["marital", "country", "age", "width", "qx", "mx"]
    table = life_table(closed, marital="single")
    truth = life_table(gompertz.rates(range(15, 121)))
    assert table.premium(40, 0.02, pay=20) == pytest.approx(truth.premium(40, 0.02, 20), rel=2e-3)
    assert {"graduated", "ungrouped"} <= set(codes(table))
    assert "cohort" in note_of(table, "age_varying_columns_dropped")
    assert "Gompertz" in note_of(table, "closed_with_law")


def test_a_table_without_rates_is_left_out_with_a_note():
    data = load("denmark").query("year > 2009 and sex == 'male'")
    closed = close(data.assign(deaths=data.deaths.mask(data.year == 2011)))
    assert set(closed.year) == {2010, 2012}
    assert note_of(closed, "table_without_rates").startswith("In year=2011: ")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "kanisto"}, "Did you mean 'kannisto'"),
        ({"fit_ages": (120, 130)}, "In sex=female.*two or more"),
        ({"fit_ages": (1, 9)}, "falls with age"),
        ({"start": 105}, "nearest such age is 99"),
        ({"start": 90, "omega": 85}, "beyond omega"),
        ({"omega": np.inf}, "omega must be an age"),
        ({"law": "constant", "start": 90}, "fits nothing"),
    ],
)
def test_bad_closures_are_refused(options, message):
    with pytest.raises(MortlawError, match=message):
        close(load("cso_1980"), **options)


def test_the_default_fit_reaches_lower_when_the_oldest_show_no_rise():
    age = np.arange(50, 91)
    data = pd.DataFrame({"age": age, "mx": np.minimum(1e-4 * 1.1**age, 0.3 - age / 500)})
    assert "ages 66 to 90" in note_of(close(data), "closed_with_law")


class StandInFit:
    def __init__(self, frame):
        self.frame = frame

    def _tables_frame(self):
        return self.frame


def test_close_takes_a_fit(gompertz):
    rates = gompertz.rates(range(40, 81))
    fit = StandInFit(pd.concat([rates.assign(sex="male"), rates.assign(sex="female")]))
    fit.frame.attrs["notes"] = notes = [Note("hazard_turns_down", "Doubtful."), "Another matter."]
    table = life_table(close(fit, "gompertz"), sex="male")
    assert table.expectancy(90) == pytest.approx(gompertz.lived(90, 150), rel=0.01)
    assert table.notes[0] == "Another matter."
    assert fit.frame.attrs["notes"] == notes


def test_close_takes_a_life_table_and_keeps_its_younger_ages(gompertz):
    short = life_table(gompertz.rates(range(81)), a0=0.3)
    table = life_table(close(short, "gompertz"))
    assert table.expectancy(0, to=80) == pytest.approx(short.expectancy(0, to=80), abs=1e-10)
    assert table.expectancy(65) == pytest.approx(gompertz.lived(65, 150), rel=1e-3)
    for option in ({"per": 1000}, {"columns": {"qx": "mx"}}, {"exposure_type": "initial"}):
        with pytest.raises(MortlawError, match="Leave them out"):
            close(short, **option)


@pytest.mark.parametrize(("end", "source"), [(98, StandInFit), (111, life_table)])
def test_smooth_rates_that_level_off_are_fitted_only_up_to_the_turn(gompertz, end, source):
    # One life in a hundred hardly ages, as under a mixture's heavy tail.
    age = np.arange(50, end)
    lx = 0.99 * np.exp(gompertz.log_sf(age)) + 0.01 * np.exp(-0.01 * age)
    rates = pd.DataFrame({"age": age[:-1], "qx": 1 - lx[1:] / lx[:-1]})
    closed = close(source(rates))
    assert codes(closed)[0] == "rates_level_off"
    assert life_table(closed).expectancy(95) == pytest.approx(gompertz.lived(95, 150), rel=0.5)
    assert (np.diff(closed.mx) > 0).all()


def test_a_passing_lull_in_smooth_rates_is_no_turn(gompertz):
    data = gompertz.rates(range(50, 101))[["age", "mx"]]
    data["mx"] += 0.015 * np.exp(-(((data.age - 72) / 4) ** 2))
    (note,) = close(data).attrs["notes"]
    assert note.code == "closed_with_law" and "ages 80 to 99" in note


def test_closing_a_life_table_drops_the_notes_that_advise_it(gompertz):
    data = gompertz.counts([*range(60, 85, 5), np.inf], 20_000.0, seed=0)
    data.loc[data.age == 80, ["deaths", "exposure"]] = 16, 590
    table = life_table(data).adjusted(0.9)
    assert codes(table) == ["open_group_unreliable", "hazard_multiplied"]
    assert "open_group_unreliable" not in codes(close(table))
    assert "hazard_multiplied" in codes(close(table))
