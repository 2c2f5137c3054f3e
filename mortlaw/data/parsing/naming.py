"""Naming, the first step: say what each column of a header holds.

A header may spread years or sexes across the columns. Later steps see only its `Heading`s.
"""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import pandas as pd

from mortlaw.data.parsing import vocabulary
from mortlaw.data.parsing.labels import parse_period
from mortlaw.data.parsing.synonyms import (
    Name,
    has_mortality,
    is_age,
    is_scale,
    refuse_ambiguity,
    standard_names,
)
from mortlaw.data.parsing.vocabulary import KEYS, MEASURES, RATES, SCALE, UNNAMED, clean, squeeze
from mortlaw.errors import DataError, listing, suggestion

#: A year or a period of years within a longer text.
YEARS = r"(?<![\d.,])(?:1[5-9]|2[01])\d\d(?: ?(?:-|to) ?(?:\d\d){1,2})?(?![-/]?\d)"

#: The user's `columns=`, in a form that can be hashed.
Renames = tuple[tuple[str, str], ...]
#: The sex and year that a column is confined to.
Key = tuple[tuple[str, str], ...]

#: In actuarial symbols a man's age is x and a woman's y.
_WOMENS_SYMBOL = r"(?i)^([qlm][ _(]?)y\b"


@dataclass(frozen=True)
class Heading:
    """What one column holds.

    Attributes
    ----------
    original, name : str
        Its name as given, and in the tidy frame.
    key : tuple of pairs
        The sex and year that it is confined to, such as `(("sex", "male"),)`.
    per : float or None
        What the heading says its numbers must be divided by.
    is_scale : bool
        Whether it holds the improvements of a table that has no mortality.
    """

    original: str
    name: str
    key: Key = ()
    per: float | None = None
    is_scale: bool = False

    @property
    def is_measure(self) -> bool:
        """Whether the column measures cells rather than describes them."""
        return self.name in MEASURES or self.is_scale or (self.name == UNNAMED and bool(self.key))


def renames_of(columns: Mapping[str, str | None] | None) -> Renames:
    """Check the argument `columns`, and return its pairs."""
    if columns is None:
        return ()
    if not isinstance(columns, Mapping):
        raise DataError("columns= maps your names to standard ones: columns={'Died': 'deaths'}.")
    return tuple((str(theirs), str(ours)) for theirs, ours in columns.items())


def check_renames(renames: Renames, known: Collection[str]) -> None:
    """Refuse a name in `columns=` that no column has."""
    for theirs, ours in renames:
        if clean(theirs) not in map(clean, known):
            swapped = ours in known and theirs in (*KEYS, *MEASURES)
            hint = f"Your name comes first: {{{ours!r}: {theirs!r}}}." if swapped else ""
            raise DataError(
                f"columns= names {theirs!r}, which is not a column. "
                f"{hint or suggestion(theirs, known)}"
            )


def stem_of(name: str) -> str:
    """Return a heading without the sex and the year that it names."""
    return _split(name, True)[1]


def names_in(header: Sequence[Heading]) -> list[str]:
    """List the names by which `columns=` can refer to a header's columns."""
    stems = [stem_of(heading.original) for heading in header if heading.key]
    return list(dict.fromkeys([*(heading.original for heading in header), *stems]))


@lru_cache(maxsize=256)
def read_header(
    names: tuple[str, ...], renames: Renames = (), measures: bool = True
) -> tuple[Heading, ...]:
    """Say what each column holds. With `measures` false, only ages, years and sex are sought."""
    given = {clean(theirs): ours for theirs, ours in renames}
    if measures and (wide := _wide(names, given)):
        header = wide
    else:
        standard = standard_names(names, _settled(names, given), measures)
        header = [_heading(*pair, standard) for pair in zip(names, standard, strict=True)]
    _refuse_repeats(header)
    return tuple(header)


def _settled(names: Sequence[str], given: Mapping[str, str]) -> dict[int, str]:
    return {i: given[clean(name)] for i, name in enumerate(names) if clean(name) in given}


def _heading(original: str, name: str, beside: Collection[str], key: Key = ()) -> Heading:
    parsed = Name.parse(original)
    if name == SCALE and is_scale(beside):
        return Heading(original, name, key, parsed.per, is_scale=True)
    if name in RATES:
        return Heading(original, name, key, parsed.per)
    in_thousands = parsed.thousands and name in ("deaths", "exposure")
    return Heading(original, name, key, 1e-3 if in_thousands else None)


def _split(name: str, initials: bool) -> tuple[Key, str]:
    """Split "qx_male_1990" into its key and its stem "qx"."""
    text, key = clean(name), {}
    if years := re.search(YEARS, text):
        key["year"] = years[0]
        text = re.sub(rf"(\b[XYy])?{re.escape(years[0])}(\.0\b|年)?", " ", text)
    sexes = vocabulary.SEXES_IN_HEADINGS | (
        {x: vocabulary.INITIALS[x] for x in "mft"} if initials else {}
    )
    found = re.finditer(r"(?i)both sexes|[男女]性?|[a-zà-ž]+|[^\W\d_男女]+", text)
    named = [match for match in found if squeeze(match[0]) in sexes]
    # "Total deaths, male" is about males, and "m_x_female" about females.
    named.sort(key=lambda match: (len(match[0]) == 1, sexes[squeeze(match[0])] == "total"))
    if named:
        key["sex"] = sexes[squeeze(named[0][0])]
        text = f"{text[: named[0].start()]} {text[named[0].end() :]}"
    stem = clean(re.sub(r"\(\s*\)", "", text)).strip(" _.,:-/+")
    if re.match(_WOMENS_SYMBOL, stem):
        key.setdefault("sex", "female")
        stem = re.sub(_WOMENS_SYMBOL, r"\1x", stem)
    return tuple(key.items()), (stem or UNNAMED) if key else name


def _wide(names: Sequence[str], given: Mapping[str, str]) -> list[Heading] | None:
    """Read the header as one with years or sexes across it, if it makes sense only so."""
    initials = any(re.search(r"(?i)(?<![a-z])f(?![a-z])", name) for name in names)
    parts = [((), name) if clean(name) in given else _split(name, initials) for name in names]
    if not any(key for key, _ in parts):
        return None
    if _has_womens_symbols(names):
        parts = [_as_mens(key, stem, parts) for key, stem in parts]
    plain = [name for name, (key, _) in zip(names, parts, strict=True) if not key]
    long = standard_names(plain, _settled(plain, given))
    # Beside a column of sexes, "Total" is some kind of sum.
    totals = "sex" in long and {key for key, _ in parts} <= {(), (("sex", "total"),)}
    if has_mortality(long) or totals:
        return None
    stems = list(dict.fromkeys(stem for _, stem in parts))
    standard = dict(zip(stems, standard_names(stems, _settled(stems, given)), strict=True))
    header = [
        _heading(name, standard[stem], standard.values(), key)
        for name, (key, stem) in zip(names, parts, strict=True)
    ]
    measured = [heading for heading in header if heading.is_measure]
    keys = {heading.key for heading in measured}
    if not any(keys):
        return None
    if len({tuple(dict(key)) for key in keys}) > 1:
        raise DataError(
            f"Of the columns {listing(repr(h.original) for h in measured)}, some name a year or "
            "a sex and others do not. Name it in all of them, or remove the others.",
            columns={h.original: None for h in measured if len(h.key) < max(map(len, keys))},
        )
    placed = [h for h in header if any(set(h.key) <= set(key) for key in keys)]
    return [h if h in placed else Heading(h.original, h.original) for h in header]


def _has_womens_symbols(names: Sequence[str]) -> bool:
    return any(re.match(_WOMENS_SYMBOL, re.sub(YEARS, "", clean(name))) for name in names)


def _as_mens(key: Key, stem: str, parts: Sequence[tuple[Key, str]]) -> tuple[Key, str]:
    """Give qx to the men where the women have qy."""
    if ((*key, ("sex", "female")), stem) in parts:
        return (*key, ("sex", "male")), stem
    return key, stem


def _refuse_repeats(header: Sequence[Heading]) -> None:
    spread = {name for heading in header for name, _ in heading.key}
    seen: dict[object, Heading] = {(h.name, ()): h for h in reversed(header) if not h.key}
    for heading in header:
        if heading.name in spread:
            raise DataError(
                f"The {heading.name} is given both in the column {heading.original!r} and across "
                "the other columns. Keep one of the two.",
                columns={heading.original: None},
            )
        key = heading.name, heading.key
        first = seen.get((heading.name, ())) or seen.setdefault(key, heading)
        if first is not heading:
            raise DataError(
                f"Two columns, {first.original!r} and {heading.original!r}, would both be "
                f"{heading.name!r}. Remove one, or rename it with columns=.",
                names=[None if h is heading else h.original for h in header],
            )


def header_of(frame: pd.DataFrame, renames: Renames) -> tuple[Heading, ...]:
    """Read the header of a frame of mortality, and refuse one that is unclear or has no ages."""
    header = read_header(tuple(map(str, frame.columns)), renames)
    check_renames(renames, names_in(header))
    if not any(heading.name == "age" for heading in header):
        raise DataError(
            f"The data have no 'age' column among {listing(frame.columns, 20) or 'their columns'}. "
            "Name it with columns={'yours': 'age'}."
        )
    refuse_ambiguity([heading.name for heading in header])
    return header


@lru_cache(maxsize=256)
def is_standard(names: tuple[Hashable, ...], renames: Renames, measures: bool) -> bool:
    """Say whether every name is as it should be."""
    if any(isinstance(name, tuple) for name in names):
        return False
    header = read_header(texts := tuple(map(str, names)), renames, measures)
    if any(heading.name != heading.original or heading.key for heading in header):
        return False
    if measures and not ("age" in texts and has_mortality(texts)):
        return False
    if measures and any(squeeze(name) in vocabulary.OPEN_MARKERS for name in texts):
        return False
    return "year" in texts or not any(squeeze(name) in vocabulary.PERIODS for name in texts)


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Join the levels of a header, and copy an index that holds the ages into columns."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, n)).strip() for n in frame.columns], axis=1)
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    if any(is_age(name) for name in levels) and not any(is_age(name) for name in frame.columns):
        frame = frame.copy(deep=False)
        for position, name in enumerate(levels):
            frame.insert(position, name, frame.index.get_level_values(name))
        frame.index = frame.index.set_names([None] * frame.index.nlevels)
    return frame


def with_period_as_year(
    frame: pd.DataFrame, header: Sequence[Heading], renames: Renames
) -> Sequence[Heading]:
    """Take `period` for the year if it holds calendar years and nothing else does."""
    if any(h.name == "year" or "year" in dict(h.key) for h in header):
        return header
    for i, heading in enumerate(header):
        if squeeze(heading.name) in vocabulary.PERIODS and heading.original not in dict(renames):
            periods = [parse_period(cell) for cell in frame.iloc[:, i].unique()]
            if all(period and 1500 <= period[0] < 2300 for period in periods):
                return [*header[:i], replace(heading, name="year"), *header[i + 1 :]]
    return header


def guesses(header: Sequence[Heading], renames: Renames) -> list[str]:
    """Return a note on the names that were guessed, not given or merely spelt in another way."""
    chosen, guessed = {ours for _, ours in renames}, {}
    for heading in header:
        name = Name.parse(heading.original)
        spelt = heading.name.lower() in (name.word, f"{name.letter.lower()}x")
        if not (spelt or heading.key or heading.name in (*chosen, heading.original)):
            guessed[heading.name] = f"{heading.original!r} as {heading.name!r}"
    notes = [f"Read {listing(guessed.values())}."] if guessed else []
    if _has_womens_symbols([heading.original for heading in header if heading.key]):
        notes.append("Symbols in y, such as qy, were taken for women's, and those in x for men's.")
    return notes
