"""A user's original column names and labels still work after tidying."""

import pytest

from mortlaw.data.parsing.aliases import resolve_column, resolve_label


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("gender", ["sex", "age"], "sex"),
        ("gender", ["sex", "gender"], "gender"),
        ("gender", ["age"], "gender"),
        ("Year", ["year"], "year"),
        ("period", ["year"], "year"),
        ("Birth cohort", ["cohort"], "cohort"),
        ("population", ["exposure"], "exposure"),
        ("smoker", ["sex"], "smoker"),
    ],
)
def test_a_name_finds_the_column_that_it_became(name, columns, expected):
    assert resolve_column(name, columns) == expected


@pytest.mark.parametrize(
    ("name", "value", "levels", "expected"),
    [
        ("sex", "M", ["female", "male"], "male"),
        ("sex", "Women", ["female", "male", None], "female"),
        ("sex", "female", ["Men", "Women"], "Women"),
        ("sex", "male", ["F", "M"], "M"),
        ("sex", "M", ["K", "M"], "M"),
        ("sex", "male", ["H", "M"], "male"),
        ("sex", "male", ["Men", "boys"], "male"),
        ("sex", "mole", ["female", "male"], "mole"),
        ("sex", 3, [1, 2], 3),
        ("smoker", "M", ["male"], "M"),
        ("year", "1960-64", [1955, 1960, 1965], 1960),
        ("year", "1960-1965", [1955, 1960, 1965], 1960),
        ("year", "1960-64", [1960, 1961, 1962], "1960-64"),
        ("year", "2012", [2011, 2012], 2012),
        ("cohort", 1960, ["1960-1964", "1965-1969"], "1960-1964"),
        ("cohort", "1960-64", ["1960-1964"], "1960-1964"),
        ("cohort", "1960-69", ["1960-1964"], "1960-69"),
        ("year", 1961, [1960, 1965], 1961),
    ],
)
def test_a_label_finds_the_one_level_that_means_the_same(name, value, levels, expected):
    assert resolve_label(name, value, levels) == expected
