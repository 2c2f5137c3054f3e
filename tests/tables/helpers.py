"""Find the notes of a table or a frame by their codes."""

import pandas as pd

from mortlaw.notes import code_of


def notes_of(result):
    return result.attrs["notes"] if isinstance(result, pd.DataFrame | pd.Series) else result.notes


def codes(result):
    """Return the codes of a result's notes, in order."""
    return [code_of(note) for note in notes_of(result)]


def note_of(result, code):
    """Return the one note of a result that has this code."""
    (note,) = [note for note in notes_of(result) if code_of(note) == code]
    return note
