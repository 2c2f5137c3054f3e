"""Select tables, with durations across, as the Continuous Mortality Investigation prints them.

Under "Duration 0, Duration 1, Durations 2+" and "q[x], q[x-1]+1, qx" a row is an attained age.
Under "q[x], q[x]+1, qx+2" it is an age at selection, and x+2 may follow in a column of its own.
"""

import re

from mortlaw.errors import DataError
from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid
from mortlaw.readers.headers import ISSUE_AGE

_SYMBOL = r"([ql])(?:\[x\](?:\+(\d+))?|\[x-(\d+)\]\+\3|x\+(\d+))"
_WORDS = r"(?:qx?)?(?:dur(?:ations?)?|sel(?:ect)?|(?:policy)?year)(\d{0,2})(\+|andover)?(?:qx?)?"
_ULTIMATE = r"(?:qx?)?ult(?:imate)?(?:qx?)?"
_ATTAINED = r"att(?:ained)?age|(?:age)?x\+\w+"


def recognise(grid: Grid) -> Layout | None:
    """Go by a row with the headings of two durations or more, after that of the ages."""
    for row in range(min(len(grid.cells), 40)):
        ages, *names = [text for text in grid.texts(row) if text] or [""]
        words = {name: re.sub(r"[\s_.(){}]", "", name.lower()) for name in names}
        durations, kind = _durations(words, at_issue=bool(re.fullmatch(ISSUE_AGE, ages)))
        if len(set(durations.values())) < 2:
            continue
        columns = dict.fromkeys(name for name in names if re.fullmatch(_ATTAINED, words[name]))
        notes = [f"Left out {name!r}, whose ages follow from the others." for name in columns]
        notes.append("The numbers were taken for 'qx', as in any select table.")
        if kind := "issue_age" if columns else kind:
            columns[ages] = kind
        controls = {"across": "duration", "recode": {"duration": durations}, "values": "qx"}
        return Layout("a select table", controls | {"columns": columns}, notes)
    return None


def _durations(words: dict[str, str], at_issue: bool) -> tuple[dict[str, int], str | None]:
    """Return each heading's duration, and the kind of ages that the headings show."""
    durations, kind = {}, "issue_age" if at_issue else None
    for name, word in words.items():
        if symbol := re.fullmatch(_SYMBOL, word):
            if symbol[1] == "l" and not any(other.startswith("q") for other in words.values()):
                raise DataError(f"Select survivors such as {name!r} are not read. Give their q[x].")
            if symbol[1] == "q":
                durations[name] = int("".join(symbol.groups("")[1:]) or 0)
                kind = "age" if symbol[3] else "issue_age" if durations[name] else kind
        elif (found := re.fullmatch(_WORDS, word)) and (found[1] or "sel" in word):
            durations[name] = int(found[1] or 0)
            kind = kind or ("age" if found[2] else None)
        elif at_issue and word.isdigit() and int(word) < 100:
            durations[name] = int(word)
    last = max(durations.values(), default=0)
    for name, word in words.items() if durations else ():
        if re.fullmatch(_ULTIMATE, word) or word == "qx":
            durations[name] = last + 1
            kind = kind or ("age" if word == "qx" else None)
    return durations, kind
