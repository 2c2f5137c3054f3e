from functools import partial

import openpyxl
import pytest

import mortlaw as ml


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
def mended():
    """Return a function that reads, running the call that each refusal ends with."""

    def read(*paths, **controls):
        call, refusals = lambda: ml.read(*paths, **controls), []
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
