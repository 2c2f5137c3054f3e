"""Select tables as standards, in prices, and the age basis of a standard."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.notes import code_of

#: The invented table has select rates for these issue ages and this many years.
ISSUE_AGES, SELECT_YEARS = range(40, 71), 5


def true_q(issue_age, years):
    """Return the invented table's q, some completed years after selection."""
    issue_age, years = np.asarray(issue_age), np.asarray(years)
    share = np.where(issue_age > ISSUE_AGES[-1], 1, np.minimum(0.5 + years / 10, 1))
    return (share * np.minimum(0.004 * np.exp(0.08 * (issue_age + years - 40)), 0.8)).round(6)


def force(issue_age, years):
    return -np.log1p(-true_q(issue_age, years))


def write_table(path, first=1, name="Invented Male ANB"):
    """Write the invented table in the Society of Actuaries' layout, and read it."""
    age_axis = "<AxisDef><AxisName>Age</AxisName></AxisDef>"
    duration_axis = (
        f"<AxisDef><AxisName>Duration</AxisName><MinScaleValue>{first}</MinScaleValue>"
        f"<MaxScaleValue>{first + SELECT_YEARS - 1}</MaxScaleValue></AxisDef>"
    )
    select = ""
    for age in ISSUE_AGES:
        rates = "".join(f'<Y t="{first + t}">{true_q(age, t)}</Y>' for t in range(SELECT_YEARS))
        select += f'<Axis t="{age}"><Axis>{rates}</Axis></Axis>'
    ultimate = "".join(f'<Y t="{age}">{true_q(age - 9, 9)}</Y>' for age in range(40, 121))
    path.write_text(
        "<XTbML><ContentClassification><ContentType>Insured Lives Mortality</ContentType>"
        f"<TableName>{name}</TableName></ContentClassification>"
        f"<Table><MetaData>{age_axis}{duration_axis}</MetaData><Values>{select}</Values></Table>"
        f"<Table><MetaData>{age_axis}</MetaData><Values><Axis>{ultimate}</Axis></Values></Table>"
        "</XTbML>"
    )
    return ml.read(path)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """The invented table, with durations from 0 and from 1."""
    return [write_table(tmp_path_factory.mktemp("soa") / "t.xml", first) for first in (0, 1)]


@pytest.fixture(scope="module")
def select(tables):
    return tables[1]


@pytest.fixture(scope="module")
def policies():
    """Policies issued in 2000 to 2015 and seen in 2010 to 2015, at 0.8 times the table's force."""
    rng, size = np.random.default_rng(3), 12_000
    age, issued = rng.integers(45, 71, size), rng.uniform(2000, 2016, size)
    years = np.arange(17)
    time_to_death = rng.exponential(size=(size, 17)) / (0.8 * force(age[:, None], years))
    death = issued + np.where(time_to_death < 1, years + time_to_death, 99).min(axis=1)
    dates = {"birth": issued - age, "issue_date": issued, "start": np.maximum(issued, 2010)}
    frame = pd.DataFrame(dates | {"end": np.minimum(death, 2016), "died": death < 2016})
    return frame[death > 2010]


def codes(result):
    return set(map(code_of, result.notes if hasattr(result, "notes") else result.attrs["notes"]))


@settings(max_examples=10)
@given(st.integers(40, 80), st.integers(0, 8), st.integers(1, 9), st.integers(0, 1))
def test_a_life_has_the_rates_of_its_issue_age(tables, age, unseen, seen, first):
    life = {"issue_age": age, "entry": age + unseen, "exit": age + unseen + seen, "died": 0}
    found = ml.actual_expected(pd.DataFrame([life]), tables[first], "duration", issue="issue_age")
    assert found["duration"].tolist() == list(range(unseen, unseen + seen))
    assert_allclose(found["expected"], force(age, found["duration"]))


def test_an_issue_between_birthdays_lies_between_two_issue_ages(select):
    found = ml.actual_expected(pd.DataFrame([{"entry": 45.6, "exit": 46.6, "died": 0}]), select)
    assert found["expected"][0] == pytest.approx(0.4 * force(45, 0) + 0.6 * force(46, 0))


def test_each_sex_may_have_its_own_select_period(select):
    women = select.query("duration in (1, 6)").assign(sex="female").replace({"duration": {6: 2}})
    lives = pd.DataFrame({"sex": ["female", "male"], "entry": 50, "exit": 54, "died": 0})
    found = ml.actual_expected(lives, pd.concat([select, women], ignore_index=True), "sex")
    expected = force(50, 0) + force(np.arange(42, 45), 9).sum(), force(50, np.arange(4)).sum()
    assert_allclose(found["expected"], expected)


def test_an_issue_age_below_the_table_is_named(select):
    found = ml.actual_expected(pd.DataFrame([{"entry": 39.7, "exit": 44.7, "died": 0}]), select)
    assert found["expected"][0] == pytest.approx(force(40, np.arange(5)).sum())
    with pytest.raises(ml.DataError, match="selected at age 38"):
        ml.actual_expected(pd.DataFrame([{"entry": 38, "exit": 44, "died": 0}]), select)


def test_a_select_study_recovers_its_true_ratio(policies, select):
    found = ml.actual_expected(policies, select, issue="issue_date").iloc[0]
    assert found["ci_lower"] < 0.8 < found["ci_upper"] < found["ci_lower"] + 0.1
    by_duration = ml.actual_expected(policies, select, "duration", issue="issue_date", alpha=0.003)
    assert ((by_duration["ci_lower"] < 0.8) & (by_duration["ci_upper"] > 0.8)).all()
    fit = ml.fit("log(m) ~ 1", policies, standard=select, issue="issue_date")
    assert np.exp(fit.params.item()) == pytest.approx(found["ratio"])
    assert ml.actual_expected(policies, fit, issue="issue_date")["ratio"][0] == pytest.approx(1)
    assert ml.actual_expected(policies, fit)["ratio"][0] == pytest.approx(1)


def test_an_issue_column_must_be_named(policies, select):
    with pytest.raises(ml.DataError, match="issue='issue_date'"):
        ml.actual_expected(policies, select)
    with pytest.raises(ml.DataError, match="issue='issue_date'"):
        ml.fit("log(m) ~ 1", policies, standard=select)
    unknown = policies.rename(columns={"issue_date": "written"})
    assert "selected_on_first_day" in codes(ml.actual_expected(unknown, select))
    assert "selected_on_first_day" not in codes(
        ml.actual_expected(unknown, select, issue="written")
    )


@pytest.mark.parametrize("first", [0, 1])
def test_a_table_of_exposures_expects_what_its_lives_do(policies, tables, first):
    standard, keywords = tables[first], {"issue": "issue_date"}
    closed_block = policies.query("issue_date < 2008")
    for lives in (policies, closed_block):
        expected = ml.actual_expected(lives, standard, **keywords)["expected"]
        cells = ml.exposures(lives, "duration", **keywords)
        assert_allclose(ml.actual_expected(cells, standard)["expected"], expected)

    # Without a 0 the numbering cannot be seen, so a note says what was assumed, and the remedy.
    data = cells.assign(duration=cells["duration"] + 1 - first)
    data.attrs = {}
    assert "duration_numbering_assumed" in codes(ml.actual_expected(data, standard))
    data = data.assign(duration=data["duration"] + (1 if first else -1))
    assert_allclose(ml.actual_expected(data, standard)["expected"], expected)


def test_ages_that_leave_out_duration_zero_keep_the_numbering(policies, select):
    cells = ml.exposures(policies, "duration", issue="issue_date")
    theirs = ml.actual_expected(policies, select, issue="issue_date", ages=(72, 90))
    assert_allclose(ml.actual_expected(cells, select, ages=(72, 90)), theirs)
    fit = ml.fit("log(m) ~ 1", cells, standard=select, ages=(72, 90))
    assert np.exp(fit.params.item()) == pytest.approx(theirs["ratio"][0])


@pytest.mark.parametrize(
    ("formula", "rows"),
    [("1", "issue_date > 2013"), ("duration", "issue_date > 2013"), ("1", "issue_date < 2008")],
)
def test_the_standard_goes_on_beyond_the_fitted_durations(
    formula, rows, policies, select, tmp_path
):
    fit = ml.fit(f"log(m) ~ {formula}", policies.query(rows), standard=select, issue="issue_date")
    years = np.arange(40)
    log_ratio = fit.params["Intercept"] + fit.params.get("duration", 0) * years.clip(max=2)
    fit.save(tmp_path / "fit.json")
    for each in (fit, ml.load(tmp_path / "fit.json")):
        qx = each.life_table(issue_age=50).to_frame()["qx"][:40]
        assert_allclose(-np.log1p(-qx), np.exp(log_ratio) * force(50, years), rtol=1e-6)


def test_a_closed_block_keeps_its_durations_in_a_life_table(policies):
    lives = policies.query("issue_date < 2008")
    fit = ml.fit("log(m) ~ age + duration", lives, issue="issue_date")
    table = fit.life_table(issue_age=50)
    expected = fit.predict({"age": [55], "duration": [5]}, "qx").item()
    assert 1 - table.survival(55, 1) == pytest.approx(expected)
    assert "early_durations_not_fitted" in codes(table)


@pytest.mark.parametrize("first", [0, 1])
def test_premiums_follow_each_issue_age(tables, first):
    both = pd.concat([tables[first], tables[first].assign(sex="female", qx=lambda d: d["qx"] / 2)])
    found = ml.premiums(both, [60, 45, 75], [0.04, 0.02], term=20, by="sex")
    assert len(found) == 12 and "duration" not in found and "ages_are_issue_ages" in codes(found)
    for row in found.itertuples():
        q = true_q(row.age, np.arange(20)) / (2 if row.sex == "female" else 1)
        value = np.cumprod([1, *(1 - q[:-1])]) / (1 + row.interest) ** np.arange(20)
        assert row.premium == pytest.approx(value @ q / (1 + row.interest) / value.sum())
    gains = ml.expectancy_gains(both, 45, by="sex", to=90)
    assert gains["ex"][1] == ml.life_table(tables[first], issue_age=45).expectancy(45, to=90)


def test_a_duration_that_is_held_fixed_gets_a_note(select):
    for result in (
        ml.life_table(select, duration=1),
        ml.premiums(select, 50, 0.04, term=5, by="duration"),
        ml.standardise(select),
        ml.regroup(select, ages=[50, 60]),
    ):
        assert "duration_held_fixed" in codes(result)
    assert "duration_held_fixed" not in codes(ml.life_table(select, duration=6))
    with pytest.raises(ml.DataError, match="issue_age=55"):
        ml.life_table(select)


@pytest.mark.parametrize(("basis", "shift"), [("ALB", 0.5), ("Age Next Birthday", -0.5)])
def test_an_age_basis_is_noted_and_can_be_corrected(basis, shift, channing, select, tmp_path):
    table = write_table(tmp_path / "t.xml", name=f"Invented, {basis}").query("duration == 6")
    fit = ml.fit("log(m) ~ 1", channing, standard=table)
    for result in (fit, fit.life_table()):
        assert "age_basis" in codes(result)
    for standard in (table, ml.life_table(table), fit):
        assert "age_basis" in codes(ml.actual_expected(channing, standard))

    exact = ml.actual_expected(channing, select.query("duration == 6"))
    on_basis = table.assign(qx=true_q(table["age"] + shift - 9, 9))
    corrected = ml.actual_expected(channing, on_basis.assign(age=table["age"] + shift))
    assert corrected["expected"][0] == pytest.approx(exact["expected"][0], rel=0.003)
    assert "age_basis" not in codes(exact) | codes(corrected)
