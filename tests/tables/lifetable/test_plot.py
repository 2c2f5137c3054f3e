import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.tables.lifetable.table import from_rates

TABLE = from_rates([60, 65, 70, 75], [5, 5, 5, np.inf], qx=[0.1, 0, 0.2, 1], mx=0.2)


@pytest.mark.parametrize(
    ("which", "age", "values"),
    [
        ("qx", [62, 67, 72, 75], [1 - 0.9**0.2, np.nan, 1 - 0.8**0.2, np.nan]),
        ("sx", [60, 65, 70, 75], [1, 0.9, 0.9, 0.72]),
        ("dx", [62, 67, 72], [0.02, 0, 0.036]),
        ("ex", [60, 65, 70, 75], TABLE.expectancy([60, 65, 70, 75])),
    ],
)
def test_the_curve_is_the_tables(which, age, values):
    assert_allclose(TABLE.plot(which).lines[0].get_data(), [age, values])


def test_an_open_group_and_a_rate_of_0_have_their_own_marks():
    ax = TABLE.plot()
    _, ring, tick = ax.lines
    assert (ax.get_yscale(), ring.get_xydata().tolist()) == ("log", [[75, 0.2]])
    assert list(tick.get_xdata()) == [67]


def test_tables_share_axes_under_their_own_names(textbook):
    ax = TABLE.plot(label="$\\bad$")
    assert ax.get_title().startswith("Life table, ages 60 to 75+")
    assert textbook.plot(ax=ax, label="Makeham") is ax and ax.get_title() == ""
    assert [each.get_text() for each in ax.get_legend().get_texts()] == [r"\$\bad\$", "Makeham"]
    ax.figure.canvas.draw()


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ml.MortlawError, match="Unknown which 'Tx'"):
        TABLE.plot("Tx")
    with pytest.raises(ml.MortlawError, match="no life expectancy"):
        from_rates([60], 1, qx=0.1).plot("ex")


def test_a_second_table_removes_the_first_tables_title_but_not_the_users(textbook):
    assert textbook.plot(ax=textbook.plot()).get_title() == ""
    ax = textbook.plot()
    ax.set_title("Life table, before and after")
    assert textbook.plot(ax=ax).get_title() == "Life table, before and after"
