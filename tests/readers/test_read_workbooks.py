"""Workbooks: several sheets, tables side by side, errors in cells, and damaged files."""

import zipfile
from datetime import datetime

import numpy as np
import pytest

from mortlaw.errors import DataError
from mortlaw.readers import containers, read

SIMPLE = [["age", "qx"], [0, 0.1], [1, 0.2]]


def side_by_side(q, beside=((), ())):
    return [
        ["Life tables, Utopia"],
        ["Life tables, Males", None, None, None, "Life tables, Females"],
        ["age", "qx", "lx", None, "age", "qx", "lx", *beside[0]],
        [0, q, 1000, None, 0, q / 2, 1000, *beside[1]],
    ]


def test_a_sheet_per_period_with_the_sexes_side_by_side(write, note_text):
    workings = ([None, "age", "rate"], [3.3, 77, 0.9])
    sheets = {
        "Contents": [["Tables by age", "and sex"]],
        "2001-2003": side_by_side(0.2),
        "2000-2002": side_by_side(0.4, workings),
    }
    path = write(sheets, "tables.xlsx")
    frame = read(path)
    assert frame.to_numpy().tolist() == [
        [2001, 3, "male", 0, 0.2, 1000],
        [2001, 3, "female", 0, 0.1, 1000],
        [2000, 3, "male", 0, 0.4, 1000],
        [2000, 3, "female", 0, 0.2, 1000],
    ]
    skipped = note_text(frame, "parts_without_table")
    assert skipped.endswith(": sheet 'Contents', sheet '2000-2002', table 3.")
    for sheet in ("2000-2002", 2, ["2000-2002"]):
        assert read(path, sheet=sheet).equals(frame[2:].reset_index(drop=True))
    with pytest.raises(DataError, match="Did you mean '2000-2002'"):
        read(path, sheet="2000-02")


def test_a_header_whose_ages_are_named_above_the_symbols(write):
    rows = [["Age", "Males", None, None, "Females"], ["x", "mx", "qx", None, "mx", "qx"]]
    frame = read(write({"1999": [*rows, [0, 0.4, 0.3, None, 0.2, 0.1]]}))
    assert frame.to_numpy().tolist() == [[1999, "male", 0, 0.3, 0.4], [1999, "female", 0, 0.1, 0.2]]


def test_sheets_of_deaths_and_exposures_are_joined_by_cell(write):
    sheets = {
        "Deaths": [["Age", 1990, 1991], [0, 1, 2], [1, 3, 4]],
        "Exposures": [[], [None, "Age", 1991, 1990], [None, 1, 40, 30], [None, 0, 20, 10]],
    }
    frame = read(write(sheets))
    assert frame.deaths.tolist() == [1, 3, 2, 4]
    assert frame.exposure.tolist() == [10, 30, 20, 40]


def test_sheets_that_nothing_tells_apart_need_a_choice(write):
    assert read(write({"Men": SIMPLE, "Women": SIMPLE})).sex.tolist()[1:3] == ["male", "female"]
    with pytest.raises(DataError, match="'North' and .*'South' .*both give qx.*sheet="):
        read(write({"North": SIMPLE, "South": SIMPLE}))


def test_dates_text_and_errors_in_cells(write, note_text):
    rows = [
        ["Age", "Deaths", "Population"],
        [0, "12", 1.234],
        [datetime(2024, 1, 4), 3, "1 234,5"],
        ["5+", "#DIV/0!", 7],
    ]
    frame = read(write({"Data": rows}))
    expected = [[0, 1, 12, 1.234], [1, 4, 3, 1234.5], [5, np.inf, np.nan, 7]]
    np.testing.assert_array_equal(frame, expected)
    assert "in 1 row, first in row 4" in note_text(frame, "empty_or_error_cells")


def repacked(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "xl/worksheets/sheet1.xml"
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_the_limit_applies_to_the_unpacked_size(write, monkeypatch):
    monkeypatch.setattr(containers, "MAX_BYTES", 1_000_000)
    path = repacked(write({"Data": SIMPLE}), lambda xml: xml + b" " * 2_000_000)
    assert path.stat().st_size < 20_000
    with pytest.raises(DataError, match="2 MB, over the limit of 1 MB"):
        read(path)


def test_entities_in_a_workbook_are_not_expanded(write, note_text):
    doctype = b'<!DOCTYPE worksheet [<!ENTITY a "0.9">]><worksheet'

    def with_entity(xml):
        return xml.replace(b"<worksheet", doctype).replace(b"<v>0.2", b"<v>&a;")

    frame = read(repacked(write({"Data": SIMPLE}), with_entity))
    assert np.isnan(frame.qx[1])
    assert "first in row 3" in note_text(frame, "empty_or_error_cells")


def test_damaged_workbooks(write):
    whole = write({"Data": SIMPLE}).read_bytes()
    for path in (write(whole[:-200], "a.xlsx"), repacked(write(whole), lambda xml: xml[:-40])):
        with pytest.raises(DataError, match="damaged or cut off"):
            read(path)
    with pytest.raises(DataError, match="No header .* sheet 'Notes' starts with 'Nothing here'"):
        read(write({"Notes": [["Nothing here"]]}))
