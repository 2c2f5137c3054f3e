"""Files in the layouts that people publish. Their numbers are invented or from the bundled data."""

import shlex
from pathlib import Path

import numpy as np
import pytest

import mortlaw as ml
from mortlaw.cli import main

FILES = Path(__file__).parent / "files"

#: By the start of the files' names: the refusals on the way, the rows, and some cells.
EXPECTED = {
    "01": (0, 30, {"cohort == 1930 and sex == 'female' and age == 60": {"mx": 0.009802}}),
    "02": (0, 20, {"sex == 'female' and age == 60": {"qx": 0.00947}}),
    "04": (0, 12, {"sex == 'male' and age == 60": {"width": 5, "mx": 0.008, "qx": 0.03922}}),
    "05": (0, 10, {"age == 60": {"qx": 0.01608}}),
    "06": (
        0,
        33,
        {
            "sex == 'female' and cohort == 1916": {"age": 94, "deaths": 291, "exposure": 1305.91},
            "sex == 'female' and age == 99": {"width": np.inf, "deaths": 590, "exposure": 1255},
        },
    ),
    "07": (1, 30, {"age == 60 and year == 2011": {"deaths": 228}}),
    "08a": (0, 10, {"age == 60": {"qx": 0.01608}}),
    "08b": (0, 20, {"sex == 'male' and age == 1": {"lx": 99582, "qx": 0.00107}}),
    "09": (0, 10, {"age == 60": {"width": 1, "qx": 0.01608}}),
    "10": (0, 20, {"year == 2010 and age == 60": {"deaths": 344, "exposure": 34410.83}}),
    "11": (0, 40, {"sex == 'male' and age == 0": {"qx": 0.00418}}),
    "12": (0, 30, {"year == 2000 and age == 60": {"width": 5, "mx": 0.014575}}),
    "13": (0, 10, {"age == 60 and exposure > 0": {"deaths": 40, "exposure": 5000}}),
    "14a": (0, 10, {"age == 110": {"width": np.inf, "ax": 1.39}}),
    "14b": (0, 10, {"age == 99": {"width": np.inf, "deaths": 590}}),
    "15": (1, 30, {"sex == 'female' and age == 60": {"deaths": 210, "exposure": 35123.67}}),
    "16": (0, 90, {"year == 2019 and age == 10": {"improvement": -0.004}}),
    "17": (0, 12, {"id == 1": {"entry": 60, "exit": 63.5, "died": 1}}),
    "18": (0, 10, {"age == 60": {"deaths": 344, "exposure": 34410.83}}),
    "19": (1, 12, {"sex == 'male' and age == 67.5": {"deaths": 2787, "exposure": 151200}}),
    "20": (1, 10, {"age == 60": {"deaths": 344, "exposure": 34411}}),
    "21": (0, 30, {"age == 60 and duration == 2": {"qx": 0.01608}}),
    "22": (0, 20, {"year == 2010 and sex == 'male' and age == 60": {"mx": 0.009997}}),
}


def paths(start):
    return sorted(map(str, FILES.glob(f"{start}_*")))


@pytest.mark.parametrize("start", EXPECTED)
def test_each_file_reads_right_or_gives_the_call_that_does(read_with_suggestions, start):
    frame, refusals = read_with_suggestions(*paths(start))
    assert (len(refusals), len(frame)) == EXPECTED[start][:2]
    for rows, values in EXPECTED[start][2].items():
        assert frame.query(rows)[list(values)].to_dict("records") == [values]


@pytest.mark.parametrize("start", EXPECTED)
def test_the_shell_gives_the_command_that_works(capsys, start):
    words = ["read", *paths(start)]
    for _ in range(EXPECTED[start][0]):
        assert main(words) == 1
        words = shlex.split(capsys.readouterr().err.splitlines()[-1])[1:]
    assert main(words) == 0
    assert f"\n{EXPECTED[start][1]} rows\n" in capsys.readouterr().out


def test_remarriage_is_not_read_as_death():
    with pytest.raises(ml.DataError, match="remarriage"):
        ml.read(*paths("03"))


@pytest.mark.parametrize(
    ("start", "code", "facts"),
    [
        ("02", "covariates_like_rates", "'AAx', 'AAy'"),
        ("15", "unmatched_cells_left_out", "year=2011"),
        ("19", "ages_may_be_midpoints", ".5"),
    ],
)
def test_what_is_in_doubt_gets_a_note(read_with_suggestions, note_text, start, code, facts):
    frame, _ = read_with_suggestions(*paths(start))
    assert facts in note_text(frame, code)


def test_an_open_group_without_a_plus_closes_the_table():
    assert ml.life_table(*paths("14a")).expectancy(110) == pytest.approx(1.39, abs=0.01)


def test_a_scale_projects_and_is_never_fitted():
    (path,) = paths("16")
    base = {"age": [10, 11], "sex": "male", "qx": [0.001, 0.002]}
    for scale in (path, ml.read(path)):
        ahead = ml.project(base, scale, base_year=2018, to=2019)
        assert ahead.query("year == 2019")["qx"].tolist() == pytest.approx([0.001004, 0.002008])
    with pytest.raises(ml.DataError, match="improvement scale"):
        ml.fit("gompertz", path)


def test_lives_are_ready_to_fit_and_to_tabulate():
    (path,) = paths("17")
    assert ml.fit("constant", path).params.item() == pytest.approx(4 / 48)
    assert ml.exposures(ml.read(path))[["deaths", "exposure"]].sum().tolist() == [4, 48]
