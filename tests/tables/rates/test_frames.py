"""How the notes on many tables are combined."""

import pandas as pd

import mortlaw as ml
from mortlaw.notes import Note
from mortlaw.tables.rates.frames import TableSet


def three_tables():
    data = pd.DataFrame({"area": list("aabbcc"), "age": [60, 61] * 3, "qx": 0.1})
    return TableSet(data, None, None, "central")


def test_notes_with_one_code_are_reported_once_whatever_their_words():
    tables = three_tables()
    tables.add_notes(1, Note("kind", "Some words."), Note("other_kind", "Some words again."))
    tables.add_notes(2, Note("kind", "Other words."))
    assert tables.notes() == [
        "In area=b (and similarly in 1 other table): Some words.",
        "In area=b: Some words again.",
    ]
    assert [note.code for note in tables.notes()] == ["kind", "other_kind"]


def test_a_note_that_every_table_has_names_none_of_them():
    tables = three_tables()
    for table in range(3):
        tables.add_notes(table, Note("kind", "Some words."))
    assert tables.notes() == ["Some words."]


def test_two_notes_with_one_code_on_one_table_are_both_kept():
    data = {"age": [60, 61, 62], "qx": 0.01, "mx": 0.3, "lx": [1000, 900, 810]}
    notes = ml.life_table(pd.DataFrame(data)).notes
    assert [note.code for note in notes] == ["columns_disagree"] * 2
