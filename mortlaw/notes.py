"""A note is a sentence for the user, with a code for programs."""

from collections.abc import Iterable
from typing import Self


class Note(str):
    """The text of a note, which also says what kind of note it is.

    Code that treats some notes specially branches on `code`, so the wording is free to change.

    Parameters
    ----------
    code : str
        The kind of note, such as "overlapping_periods".
    text : str
        The sentences that the user reads.
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        """Return the text, with its code attached."""
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str(self))


def code_of(note: str) -> str:
    """Return the code of a note, or an empty string for plain text such as a user's own note."""
    return note.code if isinstance(note, Note) else ""


def without_codes(notes: Iterable[str], *codes: str) -> list[str]:
    """Return the notes other than those with some codes, in their order."""
    return [note for note in notes if code_of(note) not in codes]


def prefixed(prefix: str, note: str) -> Note:
    """Return a note with some words before it, such as the group that it is about."""
    return Note(code_of(note), prefix + note)
