"""The caller's column names and labels work as well as the tidy ones."""

import pandas as pd
import pytest

from mortlaw.errors import DataError
from mortlaw.tables import (
    close,
    expectancy_gains,
    graduate,
    improvement,
    life_table,
    mortality_ratio,
    premiums,
)


def table(name="gender", men="Men", women="Women"):
    """Men have twice the constant rate of women, and both rates halve in five years."""
    rows = [
        (period, sex, age, rate * fall)
        for period, fall in (("2000-2004", 1), ("2005-2009", 0.5))
        for sex, rate in ((men, 0.08), (women, 0.04))
        for age in ("0", "1", "2", "3", "4+")
    ]
    return pd.DataFrame(rows, columns=["Period", name, "Age", "mx"])


@pytest.mark.parametrize("name", ["gender", "sex"])
@pytest.mark.parametrize("label", ["Men", "male", "M"])
@pytest.mark.parametrize("when", [{"Period": "2000-2004"}, {"year": 2000}])
def test_a_selection_takes_either_name_and_either_label(name, label, when):
    assert life_table(table(), **{name: label}, **when).expectancy(0) == pytest.approx(12.5)


@pytest.mark.parametrize("labels", [("M", "F"), ("M", "K"), ("H", "M"), (1, 2), ("男", "女")])
def test_the_labels_in_the_data_always_work(labels, tmp_path):
    data = table("Sex", *labels)
    data.to_csv(path := tmp_path / "rates.csv", index=False)
    for source in (data, data.astype({"Sex": "category"}), path):
        for label, years in zip(labels, (12.5, 25), strict=True):
            assert life_table(source, Sex=label, year=2000).expectancy(0) == pytest.approx(years)


def test_a_name_given_in_columns_works_as_before_and_after():
    data, columns = table("grp"), {"grp": "sex"}
    for name in ("grp", "sex"):
        picked = life_table(data, columns=columns, year=2005, **{name: "Women"})
        assert picked.expectancy(0) == pytest.approx(50)
        assert mortality_ratio(data, name, "Women", columns=columns).ratio[1] == pytest.approx(2)


def test_a_name_that_columns_keeps_stays_a_covariate():
    data = table().assign(q="survey")
    picked = life_table(data, columns={"q": "q"}, q="survey", sex="M", year=2000)
    assert picked.expectancy(0) == pytest.approx(12.5)


@pytest.mark.parametrize(("by", "reference"), [("gender", "Men"), ("sex", "male"), ("Sex", "M")])
def test_by_and_reference_take_either(by, reference):
    assert mortality_ratio(table(), by, reference).ratio.tolist() == pytest.approx([0.5] * 10)
    gains = expectancy_gains(table(), 0, by, reference).query("sex == 'female'")
    assert gains.gain.tolist() == pytest.approx([12.5, 25])
    prices = premiums(table(), 4, 0.03, by=by, reference=reference)
    assert prices.query("sex == 'male'").discount.tolist() == [0, 0]


@pytest.mark.parametrize("between", [["2000-2004", "2005-09"], [2000, 2005]])
@pytest.mark.parametrize("by", ["Period", "year"])
def test_improvement_takes_either(by, between):
    found = improvement(table(), by=by, between=between).query("age == 4")
    assert found.improvement.tolist() == pytest.approx([1 - 0.5**0.2] * 2)


def test_they_still_work_after_other_steps():
    closed = close(graduate(table()), "constant")
    picked = life_table(closed, gender="Men", Period="2005-2009")
    assert picked.expectancy(0) == pytest.approx(25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: life_table(data, gendre="Men"), "no column 'gendre'.*sex"),
        (lambda data: life_table(data, gender="Wimen"), "gender='Wimen'.*'male', 'female'"),
        (lambda data: life_table(data, Period="2000-2009"), "Period='2000-2009'.*2000, 2005"),
        (lambda data: mortality_ratio(data, "gendre"), "'gendre'.*sex"),
        (lambda data: mortality_ratio(data, "gender", "Wimen"), "'Wimen'.*female"),
        (lambda data: improvement(data, by="Peroid"), "'Peroid'.*year"),
        (lambda data: improvement(data, between=[2000, 2006]), "2006.*2000, 2005"),
    ],
)
def test_a_typo_is_an_error_that_offers_the_choices(call, message):
    with pytest.raises(DataError, match=message):
        call(table())
