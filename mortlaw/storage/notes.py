"""Save the codes of notes, and give codes to the notes of files that have none.

A list of notes is saved as text under "notes", with the codes beside it under "note_codes". The
second key is optional: earlier releases do not write it, and ignore it when they read.
"""

from collections.abc import Sequence
from typing import Any

from mortlaw.notes import Note, code_of

#: How a note began in the releases that saved no codes, and the code that it has now. These texts
#: describe old files, so they must stay as they are when a note is reworded.
_CODES_BY_OPENING = {
    "The data give no widths": "widths_assumed",
    "Left out ": "rows_left_out",
}
#: The code of any other note from such a file.
_GENERAL_CODE = "saved"


def encode_notes(notes: Sequence[str]) -> dict[str, list[str]]:
    """Return the keys that hold a list of notes. A user's own note has an empty code."""
    return {"notes": list(notes), "note_codes": [code_of(note) for note in notes]}


def decode_notes(section: dict[str, Any]) -> tuple[str, ...]:
    """Return the notes in one section of a saved fit, with their codes."""
    texts = section["notes"]
    codes = section.get("note_codes")
    if codes is None:
        codes = [_code_of_old_note(text) for text in texts]
    pairs = zip(codes, texts, strict=True)
    return tuple(Note(code, text) if code else text for code, text in pairs)


def _code_of_old_note(text: str) -> str:
    """Return the code of a note that was saved without one."""
    for opening, code in _CODES_BY_OPENING.items():
        if text.startswith(opening):
            return code
    return _GENERAL_CODE
