"""Notes are true, their remedies work, and they follow the number."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortlaw as ml
from mortlaw.notes import code_of

MIXTURE = "weibull + invweibull + gompertz"


def notes_of(thing):
    return thing.attrs["notes"] if isinstance(thing, pd.Series | pd.DataFrame) else thing.notes


def says(thing, words):
    return any(words in note for note in notes_of(thing))


def codes(thing):
    return [code_of(note) for note in notes_of(thing)]


def test_a_fits_doubts_reach_whatever_is_made_from_it(men):
    with pytest.warns(ConvergenceWarning):
        fit = ml.fit("gompertz ~ year(linear)", men, start_params=[60, 0, 20, 0], maxiter=1)
    forecast, boot = fit.forecast(5, 5, seed=1), fit.bootstrap(3, seed=1)
    made = [fit.predict(), fit.get_prediction(), fit.get_prediction().summary_frame()]
    made += [
        fit.life_table(year=2000),
        fit.law(year=2000),
        fit.law(year=2000).life_table(),
        ml.close(fit),
    ]
    made += [forecast, forecast.summary_frame(), forecast.life_table(year=2015), boot]
    made += [
        forecast.interval(lambda t: t.expectancy(65), year=2015),
        boot.interval(lambda f: f.llf),
    ]
    assert [at for at, each in enumerate(made) if "not_converged" not in codes(each)] == []


def test_ages_that_were_not_fitted_are_named(denmark):
    fit = ml.fit("makeham", denmark.query("sex == 'male' and year == 2000"), ages=(60, 98))
    assert "Note: Ages below 60" in repr(fit.get_prediction({"age": 0}, "ex"))
    assert says(fit.predict({"age": 70}, "sx"), "below 60")
    assert says(fit.predict({"age": 100}), "from 99 on")
    assert fit.predict({"age": 70}, "ex").attrs["notes"] == [] == list(fit.life_table().notes)


def test_a_table_says_when_old_age_was_not_fitted(us):
    table = ml.fit("gompertz", us, ages=(30, 60)).life_table()
    assert "ages_extrapolated" in codes(table) and says(table, "from 61 on")


def test_a_falling_hazard_names_a_law_that_falls(us):
    flat, falling = (ml.fit(law, us, ages=(1, 10)) for law in ("gompertz", "decay"))
    assert "hazard_falls_with_age" in codes(flat) and says(flat, "'decay'")
    assert falling.objective < flat.objective / 5 and "hazard_falls_with_age" not in codes(falling)


def test_pooled_infants_leave_their_rate_open(us):
    starts = us.query("age < 90")["age"] // 5 * 5
    groups = (1 - (1 - us["qx"]).groupby(starts).prod()).rename_axis("age").reset_index()
    fit = ml.fit("heligman_pollard", groups)
    for thing in (fit, fit.get_prediction({"age": 0, "width": 1}), fit.life_table()):
        assert "infants_in_age_group" in codes(thing)
    assert not says(ml.fit("heligman_pollard", us), "q(0)")


def test_a_middle_component_in_later_life_is_noted():
    age = np.arange(91)
    truth = ml.law(MIXTURE, [0.01, 0.3, 1.2, 0.1, 65, 15, 85, 9])
    data = pd.DataFrame({"age": age, "qx": truth.qx(age)})
    fit = ml.fit(MIXTURE, data)
    assert "middle_component_at_old_age" in codes(fit) and says(fit, "age 62")
    bounded = ml.fit("weibull + invweibull(m=[15, 40]) + gompertz", data)
    assert "middle_component_at_old_age" not in codes(bounded)


def test_a_given_scale_is_not_said_to_allow_for_overdispersion(men):
    assert "overdispersion" in codes(ml.fit("gompertz", men, scale=1))
    assert "overdispersion_allowed_for" in codes(ml.fit("gompertz", men, scale="X2"))


@pytest.fixture(scope="module")
def members():
    """A row for each member and year of age, from a Gompertz law with mode 85 and sigma 10."""
    rng = np.random.default_rng(3)
    entry = rng.integers(55, 85, 3000)
    death = 85 + 10 * np.log(np.exp((entry - 85) / 10) + rng.exponential(size=len(entry)))
    rows = pd.DataFrame({"entry": entry, "death": death}).merge(
        pd.DataFrame({"since": range(6)}), how="cross"
    )
    age = rows["entry"] + rows["since"]
    left = rows["death"] - age
    return pd.DataFrame({"age": age, "deaths": 1 * (left < 1), "exposure": left.clip(upper=1)})[
        left > 0
    ]


@pytest.mark.parametrize("named", [False, True])
def test_rows_of_members_fit_as_their_totals_do(named, members):
    fit = ml.fit("gompertz", members.assign(id=members.index // 6) if named else members)
    totals = ml.fit("gompertz", members.groupby("age", as_index=False).sum())
    assert fit.nobs == len(members)
    assert [*fit.params, *fit.bse] == pytest.approx([*totals.params, *totals.bse], rel=1e-5)
    assert not {"overdispersion", "overdispersion_allowed_for", "serial_correlation"} & {
        *codes(fit)
    }
    assert fit.diagnostics().loc["dispersion", "verdict"].startswith("passes")


def test_a_scale_from_sparse_cells_is_doubted(members):
    assert "scale_unreliable" in codes(ml.fit("gompertz", members, scale="X2"))
    assert "overdispersion" in codes(ml.fit("constant", members))


def test_rates_that_disagree_are_named(us):
    data = us.assign(mx=10 * us["qx"]).query("age >= 40")
    assert says(ml.fit("gompertz", data), "'qx' and 'mx' disagree")
    assert says(ml.fit("log(m) ~ age", data), "'mx' and 'qx' disagree")


def test_a_group_is_judged_by_its_own_ages_and_years(denmark):
    data = denmark.query(
        "30 <= age <= 95 and (sex == 'female' or (60 <= age <= 75 and year <= 2006))"
    )
    fit = ml.fit("gompertz ~ sex * year(linear)", data)
    men, women = (fit.life_table(sex=sex, year=2012) for sex in ("male", "female"))
    assert says(men, "below 60 and from 76 on") and says(men, "to year 2012") and not women.notes
    assert says(fit.forecast(5, 2).life_table(sex="male", year=2015), "below 60 and from 76 on")


def test_an_unheard_of_open_group_is_noted_through_a_fit():
    data = pd.DataFrame(
        {"age": ["70-74", "75-79", "80+"], "deaths": [30, 40, 16], "exposure": [900, 700, 590]}
    )
    assert says(ml.fit("log(m) ~ C(age)", data).life_table(), "e(80) is 36.9")


def test_members_residuals_are_not_resampled(members):
    with pytest.raises(ml.MortlawError, match="method='parametric'"):
        ml.fit("gompertz", members).bootstrap(9, "residual")
