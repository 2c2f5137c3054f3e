"""One list of checks, for every family on every shape of data that it accepts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml


def in_table(case):
    """Return a life table's frame, without its last row, and the same rows as new data."""
    frame = case.fit.life_table(**case.group).to_frame()[:-1]
    return frame, frame[["age", "width"]].assign(**case.group)


def test_predict_agrees_with_the_life_table(case):
    frame, rows = in_table(case)
    alive = case.fit.predict(rows, "sx")
    assert_allclose(case.fit.predict(rows, "ex"), frame["ex"], rtol=1e-8)
    assert_allclose(alive / alive[0], frame["lx"] / 100_000, rtol=1e-8)
    assert_allclose(case.fit.predict(rows, "dx") / alive[0], frame["dx"] / 100_000, rtol=1e-7)
    fitted = frame["age"] <= case.data["age"].max() - (case.shape == "open")
    assert_allclose(case.fit.predict(rows[fitted]), frame["qx"][fitted], rtol=1e-8)
    # For one year of a law, -ln(1 - q) serves as the central rate.
    assert_allclose(case.fit.predict(rows[fitted], "mx"), frame["mx"][fitted], rtol=5e-3)


def test_a_wide_interval_agrees_with_its_parts(case):
    frame = in_table(case)[0].query("65 <= age < 85 and age >= age.min() + 3")
    wide = {"age": frame["age"].iloc[0], "width": frame["width"].sum(), **case.group}
    assert case.fit.predict(wide).item() == pytest.approx(1 - (1 - frame["qx"]).prod())
    assert case.fit.predict(wide, "mx").item() == pytest.approx(
        frame["dx"].sum() / frame["Lx"].sum()
    )
    assert case.fit.predict({"age": "80+", **case.group}).item() == 1


def test_an_interval_agrees_with_the_prediction(case):
    ends = case.fit.interval(lambda table: table.expectancy(70), **case.group)
    theirs = case.fit.get_prediction({"age": 70, **case.group}, "ex").summary_frame().iloc[0]
    assert_allclose(ends, theirs[ends.index], atol=0.1 * theirs["se"], rtol=0)


def test_expected_deaths_add_up(case):
    if "deaths" not in case.data:
        with pytest.raises(ml.DataError, match="exposure"):
            case.fit.predict(which="deaths")
        return
    rows = case.data.loc[case.fit.fittedvalues.index]
    total = case.fit.get_prediction(rows, "deaths").total()
    assert total["predicted"] == pytest.approx(case.fit.predict(which="mx") @ rows["exposure"])
    assert total["predicted"] == pytest.approx(rows["deaths"].sum(), rel=0.03)


def test_predict_gives_the_fitted_values(case):
    fitted = case.fit.fittedvalues
    assert_allclose(case.fit.predict(which=fitted.name), fitted, rtol=1e-9)
    assert_allclose(case.fit.predict(case.data.loc[fitted.index], fitted.name), fitted, rtol=1e-9)


@pytest.mark.parametrize("formula", ["log(m) ~ C(age)", "logit(q) ~ C(age)"])
def test_a_saturated_model_returns_its_data(formula, table):
    loss = "poisson" if "deaths" in table else None
    fit, theirs = ml.fit(formula, table, loss), ml.life_table(table).to_frame().query("width < inf")
    ours = fit.life_table().to_frame()[: len(theirs)]
    for name in ("qx", "mx", "lx"):
        assert_allclose(ours[name], theirs[name], rtol=1e-6)


def test_shuffled_rows_give_the_same_fit(case):
    other = case.refit(case.data.sample(frac=1, random_state=1))
    assert other.params.equals(case.fit.params)
    assert other.fittedvalues.loc[case.fit.fittedvalues.index].equals(case.fit.fittedvalues)


def test_renamed_levels_give_the_same_fit(by_sex):
    case = by_sex[0]
    data = case.data.assign(club=np.where(case.data["sex"].isin(["male", "Men"]), "<a>", "z z"))
    other = ml.fit(case.formula.replace("sex", "club"), data.drop(columns="sex"))
    assert_allclose(other.fittedvalues, case.fit.fittedvalues, rtol=1e-5)
    assert other.df_model == pytest.approx(case.fit.df_model, abs=1e-3)


@pytest.mark.parametrize(
    "formula", ["gompertz ~ x", "gompertz; hazard ~ x", "log(m) ~ age + x + I(x ** 2)"]
)
def test_a_shifted_covariate_gives_the_same_fit(formula, men):
    data = men.query("1990 <= year < 2000 and age >= 60")
    near, far = (ml.fit(formula, data.assign(x=data["year"] - origin)) for origin in (1995, 0))
    assert_allclose(far.fittedvalues, near.fittedvalues, rtol=1e-6)
    assert_allclose(far.get_prediction().se, near.get_prediction().se, rtol=1e-3)


def test_free_groups_equal_separate_fits(by_sex):
    case, formula = by_sex
    close = (
        1e-4 if case.model == "factors" else 1e-5
    )  # in ten years, a second factor is nearly flat
    apart = {sex: ml.fit(formula, rows) for sex, rows in case.data.groupby("sex")}
    assert case.fit.df_model == pytest.approx(sum(fit.df_model for fit in apart.values()), abs=1e-3)
    for sex, fit in apart.items():
        assert_allclose(case.fit.fittedvalues[fit.fittedvalues.index], fit.fittedvalues, rtol=close)
        if case.moves:
            ours = case.fit.forecast([2022], 2, seed=1).life_table(sex=sex, year=2022)
            theirs = fit.forecast([2022], 2, seed=1).life_table(year=2022)
            assert_allclose(ours.to_frame()["qx"], theirs.to_frame()["qx"], rtol=1e-3)


def test_a_forecast_agrees_with_its_life_table(case):
    if not case.moves:
        with pytest.raises(ml.MortlawError, match="does not move in time"):
            case.fit.forecast(5)
        return
    forecast = case.fit.forecast(10, 20, seed=1)
    group = case.group | {"year": forecast.years[-1]}
    frame = forecast.summary_frame("ex").query("year == @forecast.years[-1]")
    frame = frame.query("sex == sex.max()") if "sex" in frame else frame
    table = forecast.life_table(**group | {name: frame[name].iloc[0] for name in group})
    assert_allclose(frame["predicted"], table.expectancy(frame["age"]), rtol=1e-6)
    assert forecast.summary_frame("mx")["ci_upper"].max() < 2


def test_score_matches_differences_of_loglike(case):
    fit = case.fit
    size = np.nan_to_num(fit.bse.to_numpy())
    direction = size * np.sin(np.arange(1, len(size) + 1))
    params = fit.params.to_numpy() + 0.05 * direction
    ahead, behind = (fit.model.loglike(params + h * direction) for h in (1e-4, -1e-4))
    assert fit.model.score(params) @ direction == pytest.approx(
        (ahead - behind) / 2e-4, rel=1e-3, abs=1e-5
    )


def made_from(fit, case):
    things = [
        fit.summary(),
        fit.summary_frame(),
        fit.life_table(**case.group),
        fit.get_prediction(which="ex").summary_frame(),
    ]
    if case.moves:
        things.append(fit.forecast(5, 3, seed=1).summary_frame())
    return [thing.to_csv() if isinstance(thing, pd.DataFrame) else str(thing) for thing in things]


def test_every_note_has_a_code(case):
    made = [case.fit, case.fit.life_table(**case.group), case.fit.get_prediction()]
    assert [note for each in made for note in each.notes if not getattr(note, "code", "")] == []


def test_a_saved_fit_is_the_original(case, tmp_path):
    case.fit.save(tmp_path / "fit.json")
    assert made_from(ml.load(tmp_path / "fit.json"), case) == made_from(case.fit, case)


def test_a_fit_and_whatever_is_made_from_it_pickle(once):
    def copy(thing):
        return pickle.loads(pickle.dumps(thing))

    fit = once.fit
    assert made_from(copy(fit), once) == made_from(fit, once)
    for thing in (fit.get_prediction(), *([fit.forecast(5, 3)] if once.moves else [])):
        assert copy(thing).summary_frame().equals(thing.summary_frame())
    for thing in (
        fit.bootstrap(3, seed=1),
        fit.life_table(**once.group),
        fit.diagnostics(),
        fit.summary(),
        fit.model,
    ):
        assert repr(copy(thing)) == repr(thing)


def test_simulating_and_refitting_centres_on_the_estimate(case):
    fit, runs = case.fit, 12
    draws = [case.refit(fit.simulate(seed=seed)).fittedvalues for seed in range(runs)]
    shift = np.log(np.array(draws) / fit.fittedvalues.to_numpy()).mean(axis=1)
    assert abs(shift.mean()) < 4.5 * shift.std(ddof=1) / np.sqrt(runs) + 0.002
