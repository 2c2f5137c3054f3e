"""Tidying a table: column names, age and period labels, sexes, units and wide frames."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mortlaw.data.tidy import tidy, tidy_new_rows
from mortlaw.errors import DataError
from mortlaw.readers import as_frame

inf, nan = np.inf, np.nan


def frame_with(names):
    return pd.DataFrame([[0.5] * len(names)] * 2, columns=names)


@pytest.mark.parametrize(
    ("given", "standard"),
    [
        ("x|Dx|Ex", "age|deaths|exposure"),
        ("X|DX|EX", "age|deaths|exposure"),
        (" AGE |Deaths |Population", "age|deaths|exposure"),
        ("Age (years)|Number of deaths|Person-years", "age|deaths|exposure"),
        ("年龄|死亡人数|平均人口", "age|deaths|exposure"),
        ("年齡|死亡人數|年中人口數|性別", "age|deaths|exposure|sex"),
        ("x|d|e|m", "age|deaths|exposure|m"),
        ("x|q(x)|l(x)|d(x)|L(x)|T(x)|e(x)", "age|qx|lx|dx|Lx|Tx|ex"),
        ("Age|nMx|nqx|nLx", "age|mx|qx|Lx"),
        ("AGE|QX|LX|DX|LX|TX|EX", "age|qx|lx|dx|Lx|Tx|ex"),
        ("AGE|LX", "age|lx"),
        ("age|Probability of dying (qx)", "age|qx"),
        ("age|q_x|Dx|Ex", "age|qx|deaths|exposure"),
        ("age|q|m", "age|qx|m"),
        ("Age|Age group|qx", "age|Age group|qx"),
        ("x|q(x)|D(x)|M(x)|N(x)|a(x)", "age|qx|D(x)|M(x)|N(x)|a(x)"),
        # A synonym leaves a covariate alone.
        ("age|x|qx|m|year|period", "age|x|qx|m|year|period"),
        ("age|qx|population|male|bmi_2010", "age|qx|population|male|bmi_2010"),
        ("age|deaths|exposure|Dx|pop|rate|value", "age|deaths|exposure|Dx|pop|rate|value"),
        ("age|qx|tx|years|Dx", "age|qx|tx|years|Dx"),
        ("age|qx|sex|gender|Age", "age|qx|sex|gender|Age"),
    ],
)
def test_names(given, standard):
    assert list(tidy(frame_with(given.split("|")))) == standard.split("|")


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("age|dx|Ex", r"life table's deaths.*columns=\{'dx': 'deaths'\}"),
        ("age|Dx|ex", r"life expectancy or exposure.*columns=\{'ex': 'exposure'\}"),
        ("age|dx|ex", r"\{'dx': 'deaths', 'ex': 'exposure'\}"),
        ("age|Mortality rate", "probability of death or a central rate"),
        ("age|deaths per 1000", "probability of death or a central rate"),
        ("age|Lx", r"\{'Lx': 'lx'\}"),
        ("age|1990|2000", r"\{'value': 'qx'\}"),
        ("age|deaths|pop|population", "'pop', 'population' could each be 'exposure'"),
        ("age|qx|qx", "Two columns"),
        ("issue age|qx", "no 'age' column among issue age, qx"),
        ("age|sex|qx male|qx female", "both in the column 'sex' and across"),
        ("age|exposure|deaths 1990|deaths 1991", "some name a year or a sex and others do not"),
    ],
)
def test_ambiguous_names_are_refused(names, message):
    with pytest.raises(DataError, match=message):
        tidy(frame_with(names.split("|")))


def test_columns_settles_names():
    frame = frame_with(["years", "dx", "ex"])
    names = {"years": "age", "dx": "deaths", "ex": "exposure"}
    assert list(tidy(frame, names)) == ["age", "deaths", "exposure"]
    with pytest.raises(DataError, match="Did you mean 'years'"):
        tidy(frame, {"yeers": "age"})
    with pytest.raises(DataError, match="Your name comes first"):
        tidy(frame, {"age": "years"})


@pytest.mark.parametrize(
    ("labels", "start", "width"),
    [
        (["0", "1-4", "5 – 9", "10+"], [0, 1, 5, 10], [nan, 4, 5, inf]),  # noqa: RUF001
        (["<1", "1 to 4 years", "5 and over"], [0, 1, 5], [1, 4, inf]),
        (["Under 5", "5-14", ">=15"], [0, 5, 15], [5, 10, inf]),
        (["0-1", "1-5", "5-10", "10-15"], [0, 1, 5, 10], [1, 4, 5, 5]),
        (["0-1", "1-2", "2-3", "3 and older"], [0, 1, 2, 3], [1, 1, 1, inf]),
        (["0-1", "1-4", "5-9"], [0, 1, 5], [1, 4, 5]),
        (["0-1", "1-4", "5+"], [0, 1, 5], [1, 4, inf]),
        (["0-1", "2-4", "5-9"], [0, 2, 5], [2, 3, 5]),
        (["80-84", ">84"], [80, 85], [5, inf]),
        (["80-84", "over 85"], [80, 85], [5, inf]),
        (["0岁", "1-4岁", "5岁及以上"], [0, 1, 5], [nan, 4, inf]),
        (["Y_LT1", "Y1-4", "Y_GE5"], [0, 1, 5], [1, 4, inf]),
        (["[0, 5)", "[5.0, inf)"], [0, 5], [5, inf]),
        ([0, "4-Jan", "09-May", "Oct-14", "15-19"], [0, 1, 5, 10, 15], [nan, 4, 5, 5, 5]),
        ([0, "01.Apr", "05.Sep", "Okt 14", "15+"], [0, 1, 5, 10, 15], [nan, 4, 5, 5, inf]),
        ([0, "1月4日", "2024-05-09", "10/14/2024", "15+"], [0, 1, 5, 10, 15], [nan, 4, 5, 5, inf]),
        (
            [datetime(2024, 4, 1), datetime(2024, 9, 5), datetime(2014, 10, 1), "15+"],
            [1, 5, 10, 15],
            [4, 5, 5, inf],
        ),
        (["<1", 45295, "5+"], [0, 1, 5], [1, 4, inf]),
    ],
)
def test_age_labels(labels, start, width):
    frame = tidy(pd.DataFrame({"age": labels, "qx": 0.1}))
    assert frame.age.tolist() == start
    assert frame.age.dtype.kind == "i"
    np.testing.assert_array_equal(frame.width, width)


@pytest.mark.parametrize("label", ["total", "9-5", "4O", "(0, 5]", "6 months", "20-Mar"])
def test_what_is_no_age_is_named(label):
    frame = pd.DataFrame({"age": ["0", label], "qx": 0.1}, index=["a", "b"])
    with pytest.raises(DataError, match="in row b of the column 'age'"):
        tidy(frame)


@given(st.lists(st.integers(2, 12), min_size=2, max_size=8), st.booleans(), st.randoms())
def test_labels_give_back_any_partition_in_any_order(widths, shared_ends, random):
    starts = np.cumsum([0, *widths]).tolist()
    labels = [f"{x}-{x + n - (not shared_ends)}" for x, n in zip(starts, widths, strict=False)]
    frame = pd.DataFrame({"age": [*labels, f"{starts[-1]}+"], "qx": 0.1})
    shuffled = frame.sample(frac=1, random_state=random.randrange(100))
    result = tidy(shuffled)
    assert result.index.equals(shuffled.index)
    assert result.sort_index().age.tolist() == starts
    assert result.sort_index().width.tolist() == [*widths, inf]


def test_a_label_must_agree_with_its_width():
    frame = pd.DataFrame({"age": ["0", "1-4"], "width": [1, 4], "qx": 0.1})
    assert tidy(frame).width.tolist() == [1, 4]
    with pytest.raises(DataError, match="disagree in row 1"):
        tidy(frame.assign(width=1))


@pytest.mark.parametrize(
    ("labels", "years", "widths"),
    [
        (["1960-1964", "1965"], [1960, 1965], [5, 1]),
        (["1995-99", "1999-01"], [1995, 1999], [5, 3]),
        (["1950-1955", "1955-1960"], [1950, 1955], [5, 5]),
        (["1980-1982", "1982-1984"], [1980, 1982], [3, 3]),
        (["1960", " 1961"], [1960, 1961], None),
    ],
)
@pytest.mark.parametrize("name", ["year", "Period"])
def test_periods(labels, years, widths, name):
    frame = tidy(pd.DataFrame({name: labels, "age": 0, "qx": 0.1}))
    assert frame.year.tolist() == years
    assert frame.year_width.tolist() == widths if widths else "year_width" not in frame


def test_a_period_that_is_no_year_stays_a_covariate_and_a_mistyped_year_is_named():
    frame = pd.DataFrame({"period": ["early", "late"], "age": 0, "qx": 0.1})
    pd.testing.assert_frame_equal(tidy(frame), frame)
    with pytest.raises(DataError, match="'2O11' in row 1 of the column 'year'"):
        tidy(frame.assign(year=["2010", "2O11"]))


@pytest.mark.parametrize(
    ("given", "standard"),
    [
        (["M", "f", "T"], ["male", "female", "total"]),
        (["Men", "WOMEN ", "Both sexes"], ["male", "female", "total"]),
        (["男", "女", "unknown"], ["male", "female", "unknown"]),
        ([0, 1, 1], [0, 1, 1]),
        (["1", "2", "2"], ["1", "2", "2"]),
        (["H", "M", "M"], ["H", "M", "M"]),
    ],
)
def test_sexes(given, standard):
    assert tidy(pd.DataFrame({"sex": given, "age": 0, "qx": 0.1})).sex.tolist() == standard


def test_the_order_of_levels_is_kept():
    sex = pd.Categorical(["F", "M"], ["M", "F"], ordered=True)
    result = tidy(pd.DataFrame({"sex": sex, "age": 0, "qx": 0.1})).sex
    assert result.dtype == pd.CategoricalDtype(["male", "female"], ordered=True)
    assert result.tolist() == ["female", "male"]


def test_a_tidy_frame_is_returned_and_no_frame_is_changed():
    frame = pd.DataFrame(
        {"Age": ["0", "1+"], "sex": "M", "qx": ["5", "9"], 7: [" a", "01"]}, [9, 3]
    )
    before = frame.copy(deep=True)
    result = tidy(frame, per=1000)
    pd.testing.assert_frame_equal(frame, before)
    assert frame.attrs == {}
    assert result.qx.to_dict() == {9: 0.005, 3: 0.009}
    assert result[7].tolist() == [" a", "01"]
    assert tidy(result) is result


@pytest.mark.parametrize("text", ["many", "1_0", "1,2,3", True])
def test_text_in_a_measure_is_named(text):
    frame = pd.DataFrame({"age": [0, 1], "Dx": ["1", text], "Ex": 9}, index=[10, 20])
    with pytest.raises(DataError, match="in row 20 of the column 'Dx' is not a number"):
        tidy(frame)


@pytest.mark.parametrize(
    ("name", "cell", "qx"),
    [
        ("qx per 1,000", 5, 0.005),
        ("qx (per 1000 lives)", 5, 0.005),
        ("1000qx", 5, 0.005),
        ("q(x) (‰)", 5, 0.005),
        ("qx (%)", 5, 0.05),
        ("qx (per 100 000)", 5, 0.00005),
        ("qx", "0.5%", 0.005),
    ],
)
def test_units_in_a_heading_or_a_cell(name, cell, qx):
    assert tidy(pd.DataFrame({"age": [0], name: cell})).qx.item() == qx


def test_per_is_applied_once_and_only_to_rates():
    frame = pd.DataFrame({"age": [0], "mx per 1000": 5, "lx": 100})
    assert tidy(frame, per=1000).iloc[0].tolist() == [0, 0.005, 100]
    with pytest.raises(DataError, match="positive number"):
        tidy(frame, per=0)
    with pytest.raises(DataError, match="have neither"):
        tidy(frame[["age", "lx"]], per=1000)


def test_a_wide_frame_is_made_long():
    names = ["age", "deaths_m", "deaths_f", "Male population ('000)", "Female population ('000)"]
    result = tidy(pd.DataFrame([[60, 1, 2, 3, 4], [61, 5, 6, 7, 8]], columns=names))
    assert result.to_numpy().tolist() == [
        ["male", 60, 1, 3000],
        ["male", 61, 5, 7000],
        ["female", 60, 2, 4000],
        ["female", 61, 6, 8000],
    ]


def test_a_pivot_comes_back():
    long = pd.DataFrame({"year": [1990, 1990, 2000, 2000], "age": [0, 1, 0, 1], "qx": [1, 2, 3, 4]})
    bare = long.pivot(index="age", columns="year", values="qx")
    pd.testing.assert_frame_equal(tidy(bare, {"value": "qx"}), long)
    pd.testing.assert_frame_equal(tidy(long.pivot(index="age", columns="year")), long)


def test_new_data_need_no_measures_and_no_ages():
    new = pd.DataFrame({"Sex": ["F"], "year": ["2030-2034"], "m": ["a"], "x": [2]}, index=[5])
    result = tidy_new_rows(new, keep=["x"])
    expected = {"sex": "F", "year": 2030, "year_width": 5, "m": "a", "x": 2}
    assert result.to_dict("index") == {5: expected}
    assert tidy_new_rows(result, keep=["x"]) is result
    assert tidy_new_rows(pd.DataFrame({"x": ["85+"]})).iloc[0].to_dict() == {
        "age": 85,
        "width": inf,
    }


def test_as_frame_takes_frames_dicts_and_paths(tmp_path):
    expected = pd.DataFrame({"age": [0, 1], "qx": [0.1, 0.2]})
    expected.to_csv(path := tmp_path / "q.csv", index=False)
    for data in (expected, expected.to_dict("list"), path, str(path), [path]):
        pd.testing.assert_frame_equal(as_frame(data), expected)
    for data in (None, [], [1, 2], np.eye(2), expected.qx):
        with pytest.raises(DataError, match="must be a pandas DataFrame"):
            as_frame(data)
    with pytest.raises(DataError, match="columns of one length"):
        as_frame({"age": [0, 1], "qx": [0.1]})


@pytest.mark.parametrize(
    ("columns", "code", "fact"),
    [
        ({"x": [0, 1], "qx": 0.1}, "column_names_guessed", "'x' as 'age'"),
        ({"age": [0, 1], "qx per 1000": 5}, "unit_from_heading", "1,000"),
        ({"age": [0, 1], "qx": 0.2, "qy": 0.1}, "sex_from_symbols", "qy"),
        ({"age": ["0", "4-Jan", "5+"], "qx": 0.1}, "ages_from_dates", "1-4"),
        ({"age": [0, 1], "lx": ["1,000", "990"]}, "commas_separate_thousands", "1000"),
        ({"age": [84, 85], "mx": 0.1, "OpenInterval": [0, 1]}, "open_group_from_column", "85+"),
    ],
)
def test_each_assumption_has_a_note(columns, code, fact):
    (note,) = tidy(pd.DataFrame(columns)).attrs["notes"]
    assert note.code == code
    assert fact in note
