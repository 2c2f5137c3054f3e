"""Interpret the column that says whether each life died: an indicator, or a status with codes."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.parsing.dates import is_blank
from mortlaw.data.parsing.vocabulary import LIVES, LOOSE_LIVES, squeeze
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note

#: The ways to write whether a life died, in lower case, with the indicator that each means.
_DEATH_INDICATORS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y", "dead", "died"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "f", "no", "n", "alive"), 0.0),
}
#: A pattern for a code that probably means death.
_DEATH_CODE = re.compile(r"(?i)^d$|\b(death|dead|died|dth|dec|deceased|décédé|verstorben)\b")
#: A pattern for the heading of a column that says how each life's observation ended.
_STATUS_HEADING = re.compile(r"(?i)status|outcome|reason|fail|censor|decrement|^(vs|delta|cens)$")
#: A pattern for a spreadsheet's error, such as #N/A or #REF!.
SPREADSHEET_ERROR = re.compile(r"(?i)#[A-Z/0_]+[!?]?")
#: The fault of a row in which `died` is not an indicator.
INVALID_INDICATOR = "'died' is not 0, 1, true or false"
#: A column with more distinct values than this is not taken for a status.
MAX_CODES = 20


def death_indicator(column: pd.Series) -> Array:
    """Return 1 where a column says that the life died, 0 where it did not, and otherwise NaN."""
    codes, distinct = pd.factorize(column)
    indicators = [_DEATH_INDICATORS.get(str(value).strip().lower(), np.nan) for value in distinct]
    return np.array([*indicators, np.nan])[codes]


def is_spreadsheet_error(column: pd.Series) -> Array:
    """Return a mask of the cells that hold an error such as #N/A."""
    if column.dtype.kind in "iufbM":
        return np.zeros(len(column), bool)
    codes, distinct = pd.factorize(column)
    errors = [bool(SPREADSHEET_ERROR.fullmatch(str(value).strip())) for value in distinct]
    return np.array([*errors, False])[codes]


def holds_death_dates(column: pd.Series) -> bool:
    """Return whether a column holds dates of death, rather than an indicator or a status."""
    if column.dtype.kind == "M":
        return True
    counts = column[~is_blank(column) & ~is_spreadsheet_error(column)].value_counts()
    is_date = np.array(
        [bool(re.search(r"\d{4}|\d[-/]\w+[-/]\d", str(v))) for v in counts.index], bool
    )
    return bool(counts[is_date].sum() >= counts[~is_date].sum())


def _code_counts(column: pd.Series) -> dict[object, int]:
    """Return the number of rows with each code, from the commonest. Blanks have no code."""
    counts = column[~is_blank(column) & ~is_spreadsheet_error(column)].value_counts()
    return {python_scalar(code): int(count) for code, count in counts.items() if count}


def _code_key(code: object) -> str:
    """Return a code in a form that ignores case, outer spaces, and the ".0" of a whole number."""
    return str(python_scalar(code)).strip().lower()


def _describe_codes(counts: dict[object, int], blanks: int) -> str:
    """List codes with their numbers of rows, as "'Active' (15,212), blank (3)"."""
    parts = [f"{code!r} ({count:,})" for code, count in counts.items()]
    return listing([*parts, f"blank ({blanks:,})"] if blanks else parts, MAX_CODES)


def deaths_from_status(column: pd.Series, codes: Collection[object], notes: list[str]) -> Array:
    """Return 1 where a status is one of `codes`, 0 where it is not, and NaN for an error cell.

    A note that counts each code is appended to `notes`. A code that no row has is refused, since a
    typing mistake would otherwise censor those deaths.
    """
    counts = _code_counts(column)
    wanted = {_code_key(code) for code in codes}
    blanks = int(is_blank(column).sum())
    for code in codes:
        if _code_key(code) not in map(_code_key, counts):
            raise DataError(
                f"died= names the code {code!r}, but no row of {column.name!r} has it. Its "
                f"values are: {_describe_codes(counts, blanks)}."
            )
    deaths = {code: count for code, count in counts.items() if _code_key(code) in wanted}
    others = {code: count for code, count in counts.items() if code not in deaths}
    text = f"In {column.name!r}, the deaths are {_describe_codes(deaths, 0)}."
    if others or blanks:
        text += f" The rest are censored: {_describe_codes(others, blanks)}."
    notes.append(Note("status_codes", text))
    return np.where(is_spreadsheet_error(column), np.nan, column.isin(list(deaths)))


def _guess_death_codes(column: pd.Series) -> list[object]:
    """Guess which codes of a status mean death."""
    codes = list(_code_counts(column))
    by_word = [code for code in codes if _DEATH_CODE.search(str(code).replace("_", " ").strip())]
    if by_word:
        return by_word
    # R's survival package accepts 1 for alive and 2 for dead.
    if set(map(_code_key, codes)) == {"1", "2"}:
        return [code for code in codes if _code_key(code) == "2"]
    meaning = 0 if re.search("(?i)censor", str(column.name)) else 1
    return [code for code in codes if _DEATH_INDICATORS.get(_code_key(code)) == meaning] or codes[
        -1:
    ]


def status_advice(column: pd.Series) -> tuple[str, dict[str, object]]:
    """Return sentences that ask which codes of a status are deaths, and `read`'s guessed answer."""
    codes, name = _guess_death_codes(column), column.name
    text = (
        f"{name!r} has the codes {_describe_codes(_code_counts(column), is_blank(column).sum())}. "
        "Say which of them mean death, and the rest are censored. For a file, pass "
        f"died={{{name!r}: {codes!r}}} to read(). For a frame, use "
        f"data.assign(died=data[{name!r}].isin({codes!r})), and map no other column to 'died'. "
        "These codes for death are a guess, so check them."
    )
    return text, {"died": {name: codes}}


def _has_few_codes(column: pd.Series) -> bool:
    """Return whether a column has few enough distinct values to be a status."""
    try:
        return bool(column.nunique() <= MAX_CODES)
    except TypeError:  # Its cells are lists or the like.
        return False


def says_died(column: pd.Series) -> Array:
    """Return a mask of the rows in which a column that is named like a status says "died"."""
    name = str(column.name)
    if not _has_few_codes(column):
        return np.zeros(len(column), bool)
    if is_death_heading(name):
        return death_indicator(column) == 1
    codes = _code_counts(column) if is_status_heading(name) else {}
    return column.isin([code for code in codes if _DEATH_CODE.search(str(code))]).to_numpy()


def is_death_heading(name: str) -> bool:
    """Return whether a heading, such as "dead" or "date of death", is a usual one for `died`."""
    return "died" in (LIVES.get(squeeze(name)), LOOSE_LIVES.get(squeeze(name)))


def find_status_column(frame: pd.DataFrame) -> str | None:
    """Return the column that most probably says who died, or None if there is none.

    A word for death among its codes counts first, then its heading, and last that it is 0 or 1.
    """
    codes = {name: _code_counts(frame[name]) for name in frame if _has_few_codes(frame[name])}
    names = [name for name in codes if codes[name] and name not in ("sex", "entry", "exit")]
    by_heading = [name for name in names if _STATUS_HEADING.search(name)]
    by_word = [name for name in names if any(_DEATH_CODE.search(str(c)) for c in codes[name])]
    by_values = [name for name in names if not np.isnan(death_indicator(frame[name])).any()]
    by_both = [name for name in by_word if name in by_heading]
    candidates = by_both or by_heading or by_word or by_values
    return candidates[-1] if candidates else None


def is_status_heading(name: str) -> bool:
    """Return whether a heading, such as "status", is usual for how a life's observation ended."""
    return bool(_STATUS_HEADING.search(name))


def remedy_for_status(column: pd.Series) -> tuple[str, dict[str, object]]:
    """Return advice on making a column the lives' `died`, and the keywords of `read` that do so."""
    is_censoring = re.search("(?i)censor", str(column.name))
    if is_censoring or np.isnan(death_indicator(column)).any():
        return status_advice(column)
    return "", {"columns": {column.name: "died"}}
