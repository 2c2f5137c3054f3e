"""Made-up numbers in the layouts of the Human Mortality Database."""

import numpy as np
import pandas as pd
import pytest

from mortlaw.errors import DataError
from mortlaw.readers import read

AGES = ["0", "1-4", "5-9", "10-14", "15-109", "110+"]
DEATHS = np.array([[40, 50], [8, 9.5], [3, 4], [2, 5], [900, 950], [0, 1]])
EXPOSURE = np.array([[1000, 1250], [4000, 3800], [5000, 5000], [5000, 4000], [6e4, 5e4], [2, 0.5]])
DEATHS, EXPOSURE = (np.column_stack([x, x.sum(axis=1)]) for x in (DEATHS, EXPOSURE))
CONTENT = {"Deaths": DEATHS, "Exposure to risk": EXPOSURE, "Death rates": DEATHS / EXPOSURE}


def hmd(content, years=("2000", "2001"), land="Utopia", kind="period", values=None):
    title = f"{land}, {content} ({kind} 5x1), \tLast modified: 01 Jan 2020\r\n\r\n" if land else ""
    rows = [
        f"  {year}  {age:>8}  " + "  ".join(f"{value:14.6f}" for value in row)
        for year in years
        for age, row in zip(AGES, CONTENT[content] if values is None else values, strict=True)
    ]
    return title + "\r\n".join(["  Year   Age   Female   Male   Total", *rows, ""])


def by_row(values):
    return np.tile(values, (2, 1)).T.ravel()


@pytest.mark.parametrize("land", ["Utopia", None])
@pytest.mark.parametrize("order", [1, -1])
def test_deaths_with_exposures(write, land, order):
    paths = [write(hmd(c, land=land), f"{c[0]}.txt") for c in ("Deaths", "Exposure to risk")]
    expected = {
        "year": np.tile(np.repeat([2000, 2001], 6), 3),
        "sex": np.repeat(["female", "male", "total"], 12).tolist(),
        "age": [0, 1, 5, 10, 15, 110] * 6,
        "width": [1, 4, 5, 5, 95, np.inf] * 6,
        "deaths": by_row(DEATHS),
        "exposure": by_row(EXPOSURE),
    }
    frame = read(*paths[::order])
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected))
    assert len(frame.attrs["notes"]) == (0 if land else 2)


@pytest.mark.parametrize("land", ["Utopia", None])
def test_rates_complete_either_count(write, note_text, land):
    deaths, exposure, rates = (write(hmd(c, land=land), f"{i}.txt") for i, c in enumerate(CONTENT))
    frame = read(rates, deaths)
    known = by_row(np.where(DEATHS > 0, EXPOSURE, np.nan))
    np.testing.assert_allclose(frame.exposure, known, rtol=1e-3)
    assert "in 2 cells" in note_text(frame, "exposure_unknown_without_deaths")
    np.testing.assert_allclose(read(exposure, rates).deaths, by_row(DEATHS), rtol=1e-3)
    np.testing.assert_allclose(read(rates).mx, by_row(DEATHS / EXPOSURE), atol=1e-6)


def test_a_point_is_missing(write):
    frame = read(write(hmd("Death rates").replace("0.040000", ".", 1)))
    assert frame.index[frame.mx.isna()].tolist() == [0]


def test_cohort_files_give_cohorts(write):
    for path in (
        write(hmd("Death rates", kind="cohort")),
        write(hmd("Death rates", land=None), "UTO.cMx_5x1.txt"),
    ):
        assert list(read(path)) == ["cohort", "sex", "age", "width", "mx"]


def test_several_countries_get_a_region(write):
    frame = read(*(write(hmd("Death rates", land=land), f"{land}.txt") for land in "AB"))
    assert frame.region.value_counts().to_dict() == {"A": 36, "B": 36}


def test_life_tables_take_their_sex_from_the_title_or_the_name(write):
    table = (
        "Year \tAge\tmx\tqx\tax\tlx\tdx\tLx\tTx\tex\n"
        "1960-1964\t0\t0.0204\t0.02\t0.1\t100000\t2000\t98200\t4998200\t49.98\n"
        "1960-1964\t1+\t0.02\t1\t50\t98000\t98000\t4900000\t4900000\t50\n"
    )
    men = write(f"UT: Utopia, Lifetables (period 5x5), Males Last modified: 2019\n\n{table}")
    frame = read(men, write(table, "fltper_5x5.txt"))
    assert frame.sex.tolist() == ["male", "male", "female", "female"]
    row = frame.loc[0, ["year", "year_width", "mx", "qx", "lx", "Lx", "dx", "ex"]]
    assert row.tolist() == [1960, 5, 0.0204, 0.02, 100000, 98200, 2000, 49.98]


def test_a_population_is_not_an_exposure_unless_the_user_says_so(write, note_text):
    text = hmd("Population size", ("2000", "2001-", "2001+"), values=EXPOSURE)
    paths = write(hmd("Deaths"), "a.txt"), write(text, "b.txt")
    with pytest.raises(
        DataError, match="b.txt: .*population count.*neither deaths nor person-years"
    ):
        read(*paths)
    frame = read(*paths, columns={"value": "exposure"})
    np.testing.assert_array_equal(frame.exposure, by_row(EXPOSURE))
    np.testing.assert_array_equal(frame.deaths, by_row(DEATHS))
    assert "2001-" in note_text(frame, "former_territory_left_out")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (hmd("Exposure to risk", ("2000",)), "18 cells, starting with .*year=2001.* only in a.txt"),
        (hmd("Exposure to risk", land="Erewhon"), "region=Utopia, found only in a.txt"),
        (hmd("Exposure to risk", kind="cohort"), "only one has 'cohort', 'year'"),
        (hmd("Exposure to risk", ("2000-2004",)), "only one has 'year_width'"),
        (hmd("Deaths"), "both give deaths"),
        (hmd("Exposure to risk").rsplit("\n", 3)[0], "cut off: the last table ends at age 10"),
        (hmd("Exposure to risk")[:-20], "Row 15 has fewer fields"),
    ],
    ids=["years", "country", "cohort", "periods", "twice", "cut at a line", "cut within one"],
)
def test_pairs_that_do_not_match(write, other, message):
    with pytest.raises(DataError, match=message):
        read(write(hmd("Deaths"), "a.txt"), write(other, "b.txt"))
