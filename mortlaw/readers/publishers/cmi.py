"""Recognise the Continuous Mortality Investigation's select tables, with a column per duration.

The headings show which kind of age a row has. Under "Duration 0, Duration 1, Durations 2+" or
"q[x], q[x-1]+1, qx", it is the attained age. Under "q[x], q[x]+1, qx+2", it is the age at
selection, and the attained age x+2 may follow in a column of its own.
"""

import re

from mortlaw.errors import DataError
from mortlaw.notes import Note
from mortlaw.readers.grids import SheetGrid
from mortlaw.readers.headers import ISSUE_AGE
from mortlaw.readers.publishers.layout import PublisherLayout

#: The number of rows that are searched for the header.
_SEARCHED_ROWS = 40

# These patterns match headings in lower case, without spaces, points, underscores or parentheses.
#: An actuarial symbol: q[x], q[x]+1, q[x-1]+1 or qx+2, or the same with l for survivors.
_SYMBOL = (
    r"(?P<function>[ql])(?:\[x\](?:\+(?P<since_issue>\d+))?"
    r"|\[x-(?P<before_attained>\d+)\]\+(?P=before_attained)"
    r"|x\+(?P<ultimate>\d+))"
)
#: A duration in words, such as "Duration 1", "Policy year 2", "Select" or "Durations 2+".
_DURATION_IN_WORDS = (
    r"(?:qx?)?(?:dur(?:ations?)?|sel(?:ect)?|(?:policy)?year)"
    r"(?P<duration>\d{0,2})(?P<and_over>\+|andover)?(?:qx?)?"
)
#: The heading of the ultimate rates.
_ULTIMATE = r"(?:qx?)?ult(?:imate)?(?:qx?)?"
#: The heading of an extra column of attained ages, such as "x+2".
_ATTAINED_AGE = r"att(?:ained)?age|(?:age)?x\+\w+"


def recognise(grid: SheetGrid) -> PublisherLayout | None:
    """Return the layout of a select table, if a row has headings for two durations or more."""
    for row in range(min(len(grid.cells), _SEARCHED_ROWS)):
        age_heading, *headings = [text for text in grid.texts(row) if text] or [""]
        compact = {heading: re.sub(r"[\s_.(){}]", "", heading.lower()) for heading in headings}
        by_issue_age = bool(re.fullmatch(ISSUE_AGE, age_heading))
        durations, age_kind = _parse_headings(compact, by_issue_age)
        if len(set(durations.values())) < 2:
            continue

        columns: dict[str, str | None] = {}
        notes: list[str] = []
        for heading, word in compact.items():
            if re.fullmatch(_ATTAINED_AGE, word):
                columns[heading] = None
                age_kind = "issue_age"
                text = (
                    f"Left out the column {heading!r}, because the attained age is computed from "
                    "the age at selection and the duration."
                )
                notes.append(Note("redundant_columns_left_out", text))
        if age_kind:
            columns[age_heading] = age_kind
        text = (
            "The numbers were read as 'qx', because this is a select table. "
            "If they are another measure, name it with values=."
        )
        notes.append(Note("measure_assumed", text))
        controls = {
            "across": "duration",
            "recode": {"duration": durations},
            "values": "qx",
            "columns": columns,
        }
        return PublisherLayout(publisher="a select table", controls=controls, notes=notes)
    return None


def _parse_headings(
    compact: dict[str, str], by_issue_age: bool
) -> tuple[dict[str, int], str | None]:
    """Return the duration of each heading, and the kind of age: "age", "issue_age" or None.

    `compact` maps each heading to the form that the patterns match. `by_issue_age` says whether
    the heading of the ages already calls them ages at issue.
    """
    durations = {}
    age_kind = "issue_age" if by_issue_age else None
    has_rates = any(word.startswith("q") for word in compact.values())
    for heading, word in compact.items():
        symbol = re.fullmatch(_SYMBOL, word)
        in_words = re.fullmatch(_DURATION_IN_WORDS, word)
        if symbol and symbol["function"] == "l":
            if not has_rates:
                raise DataError(
                    f"A select table of survivors, such as {heading!r}, cannot be read. "
                    "Convert it to probabilities of death, q[x]."
                )
        elif symbol:
            years = symbol["since_issue"] or symbol["before_attained"] or symbol["ultimate"]
            durations[heading] = int(years or 0)
            if symbol["before_attained"]:
                age_kind = "age"
            elif durations[heading] > 0:
                age_kind = "issue_age"
        elif in_words and (in_words["duration"] or "sel" in word):
            durations[heading] = int(in_words["duration"] or 0)
            if in_words["and_over"] and not age_kind:
                age_kind = "age"
        elif by_issue_age and word.isdigit() and int(word) < 100:
            durations[heading] = int(word)

    if durations:
        ultimate_duration = max(durations.values()) + 1
        for heading, word in compact.items():
            if re.fullmatch(_ULTIMATE, word) or word == "qx":
                durations[heading] = ultimate_duration
            if word == "qx" and not age_kind:
                age_kind = "age"
    return durations, age_kind
