from functools import partial

import openpyxl
import pytest

import mortlaw as ml
from mortlaw.notes import code_of


@pytest.fixture
def write(tmp_path):
    """Return a function that saves text, bytes or a dict of sheets, and returns the path."""

    def save(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        if isinstance(content, dict):
            book = openpyxl.Workbook(write_only=True)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def note_text():
    """Return a function that gives the text of a frame's notes with one code, which must exist."""

    def text(frame, code):
        notes = [note for note in frame.attrs["notes"] if code_of(note) == code]
        assert notes, frame.attrs["notes"]
        return " ".join(notes)

    return text


@pytest.fixture
def read_with_suggestions():
    """Return a function that reads files, and runs the call that each error suggests.

    The function returns the frame, and the messages of the errors that it met.
    """

    def read(*paths, **controls):
        call = partial(ml.read, *paths, **controls)
        refusals = []
        for _ in range(4):
            try:
                return call(), refusals
            except ml.DataError as error:
                refusals.append(str(error))
                text = str(error).splitlines()[-1].strip()
                assert text.startswith("ml.read("), error
                call = partial(eval, text, {"ml": ml})
        raise AssertionError(refusals)

    return read
