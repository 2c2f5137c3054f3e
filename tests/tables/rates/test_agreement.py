import numpy as np
import pandas as pd
import pytest

from mortlaw.data.datasets import load
from mortlaw.tables import close, expectancy_gains, graduate, life_table

from ..helpers import codes

RATE = np.array([0.010, 0.011, 0.012])


@pytest.mark.parametrize(
    ("columns", "former", "latter"),
    [
        ({"qx": 10 * RATE, "mx": RATE}, "qx", "mx"),
        ({"qx": RATE, "mx": 10 * RATE}, "qx", "mx"),
        ({"qx": [0.0001] * 3, "mx": [0.001] * 3}, "qx", "mx"),
        ({"qx": RATE, "mx": RATE, "width": 5, "age": [60, 65, 70]}, "qx", "mx"),
        ({"deaths": 1e5 * RATE, "exposure": 1e4, "mx": RATE}, "deaths", "mx"),
        ({"qx": RATE, "lx": [1000, 900, 800]}, "qx", "lx"),
    ],
)
def test_columns_that_disagree_are_both_named_and_either_can_be_used(columns, former, latter):
    data = pd.DataFrame({"age": [60, 61, 62], **columns})
    (note,) = life_table(data).notes
    assert note.code == "columns_disagree"
    assert note.index(repr(former)) < note.index(repr(latter)) < note.index("disagree at ages 60")
    other = life_table(data.drop(columns=former))
    expected = 0.1 if latter == "lx" else data[latter][0]
    assert other.to_frame()["qx" if latter == "lx" else latter][0] == pytest.approx(expected)
    assert "columns_disagree" not in codes(other)


def test_one_mistyped_rate_is_noted_by_every_function():
    data = load("cso_1980").query("age < 99")
    data = data.assign(mx=-np.log1p(-data.qx) * np.where(data.age == 40, 10, 1))
    for frame in (close(data), graduate(data), expectancy_gains(data, 30, "sex", to=60)):
        assert codes(frame)[0] == "columns_disagree"
        assert all(fact in frame.attrs["notes"][0] for fact in ("'qx' and 'mx'", "age 40,"))


@pytest.mark.parametrize("edges", [range(111), [0, 1, *range(5, 115, 5)], range(0, 111, 10)])
@pytest.mark.parametrize("decimals", [3, 5, 15])
def test_neither_rounding_nor_a_convention_is_a_disagreement(makeham, edges, decimals):
    law = makeham()
    data = law.rates(edges).round(decimals)
    data["lx"] = (1e5 * np.exp(law.log_sf(data.age))).round()
    assert "columns_disagree" not in codes(life_table(data))


def test_chance_is_no_disagreement(makeham):
    counts = makeham().counts(range(100), 500.0, seed=3)
    data = counts.assign(qx=makeham().rates(range(100)).qx)
    assert "columns_disagree" not in codes(life_table(data))
