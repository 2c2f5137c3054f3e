"""Interpret the header of a table: say what each column holds, as a `Heading`.

This is the first step of tidying. A long table has one column for each measure. A wide table has
one for each year or sex, with headings such as "qx_male_1990". Such a heading is split into a key
(male, 1990) and a stem ("qx"), and `synonyms` then finds the stem's standard name.
"""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

import pandas as pd

from mortlaw.data.parsing import vocabulary
from mortlaw.data.parsing.labels import parse_period
from mortlaw.data.parsing.synonyms import (
    ParsedHeading,
    has_mortality,
    is_age,
    is_scale,
    refuse_ambiguity,
    standard_names,
)
from mortlaw.data.parsing.vocabulary import (
    IMPROVEMENT,
    KEYS,
    MEASURES,
    RATES,
    UNNAMED,
    clean,
    squeeze,
)
from mortlaw.errors import DataError, listing, suggestion
from mortlaw.notes import Note

#: A pattern that finds a year from 1500 to 2199, or a period such as 1990-94, in a longer text.
YEARS = r"(?<![\d.,])(?:1[5-9]|2[01])\d\d(?: ?(?:-|to) ?(?:\d\d){1,2})?(?![-/]?\d)"

#: The user's `columns=` as pairs of an original and a new name, which a cache can hash.
Renames: TypeAlias = tuple[tuple[str, str], ...]
#: The year and sex that a column of a wide table is for, as (("year", "1990"), ("sex", "male")).
Key: TypeAlias = tuple[tuple[str, str], ...]

#: A symbol such as qy. By an actuarial convention, a man's age is x and a woman's is y.
_FEMALE_SYMBOL = r"(?i)^([qlm][ _(]?)y\b"
#: A pattern that finds the words of a heading, any of which may name a sex.
_WORDS = r"(?i)both sexes|[男女]性?|[a-zà-ž]+|[^\W\d_男女]+"


@dataclass(frozen=True)
class Heading:
    """The meaning of one column.

    Attributes
    ----------
    original : str
        The column's name as the user gave it.
    name : str
        The column's name in the tidy frame.
    key : tuple of pairs
        The year and sex that the column is for, such as `(("sex", "male"),)`. It is empty unless
        the table is wide.
    per : float or None
        The divisor that the heading's unit implies: 1000 for "per 1,000", and 0.001 for thousands.
    is_scale : bool
        Whether the column holds the improvement rates of an improvement scale.
    """

    original: str
    name: str
    key: Key = ()
    per: float | None = None
    is_scale: bool = False

    @property
    def is_measure(self) -> bool:
        """Whether the column holds measurements, such as deaths, rather than ages or covariates."""
        return self.name in MEASURES or self.is_scale or (self.name == UNNAMED and bool(self.key))


def checked_renames(columns: Mapping[str, str | None] | None) -> Renames:
    """Return the user's `columns=` as pairs of strings. Raise a `DataError` if it is not a dict."""
    if columns is None:
        return ()
    if not isinstance(columns, Mapping):
        raise DataError(
            "columns= takes a dict that maps your names to standard ones, such as "
            "columns={'Died': 'deaths'}."
        )
    return tuple((str(original), str(new)) for original, new in columns.items())


def check_renames(renames: Renames, known: Collection[str]) -> None:
    """Raise a `DataError` if `columns=` renames a column that is not among the `known` names."""
    for original, new in renames:
        if clean(original) in map(clean, known):
            continue
        if new in known and original in (*KEYS, *MEASURES):
            advice = (
                f"Your name comes first, and the standard name second: {{{new!r}: {original!r}}}."
            )
        else:
            advice = suggestion(original, known)
        raise DataError(f"columns= names {original!r}, which is not a column. {advice}")


def heading_stem(name: str) -> str:
    """Return a heading without its year and sex: "qx" for "qx_male_1990"."""
    return _split_heading(name, initials=True)[1]


def renameable_headings(header: Sequence[Heading]) -> list[str]:
    """Return the names that `columns=` can refer to: the original headings, and their stems."""
    originals = [heading.original for heading in header]
    stems = [heading_stem(heading.original) for heading in header if heading.key]
    return list(dict.fromkeys(originals + stems))


@lru_cache(maxsize=256)
def read_header(
    names: tuple[str, ...], renames: Renames = (), measures: bool = True
) -> tuple[Heading, ...]:
    """Return the meaning of each column of a long or a wide table, from its name.

    `renames` holds the user's `columns=`. If `measures` is false, the table is taken to be long,
    and only the columns that identify a row, such as age, year and sex, are sought.
    """
    user_names = {clean(original): new for original, new in renames}
    header = _read_wide_header(names, user_names) if measures else None
    if header is None:
        standard = standard_names(names, _renames_by_position(names, user_names), measures)
        header = [
            _make_heading(original, name, standard)
            for original, name in zip(names, standard, strict=True)
        ]
    _check_no_repeats(header)
    return tuple(header)


def read_table_header(frame: pd.DataFrame, renames: Renames) -> tuple[Heading, ...]:
    """Return the meaning of a frame's columns, and check that it has ages and clear measures."""
    header = read_header(tuple(map(str, frame.columns)), renames)
    check_renames(renames, renameable_headings(header))
    if not any(heading.name == "age" for heading in header):
        raise DataError(
            f"The data have no 'age' column among {listing(frame.columns, 20) or 'their columns'}. "
            "Name the column of ages with columns={'your column': 'age'}."
        )
    refuse_ambiguity([heading.name for heading in header])
    return header


def _renames_by_position(names: Sequence[str], user_names: Mapping[str, str]) -> dict[int, str]:
    """Return the user's new names by the position of their column in `names`."""
    return {
        position: user_names[clean(name)]
        for position, name in enumerate(names)
        if clean(name) in user_names
    }


def _make_heading(original: str, name: str, all_names: Collection[str], key: Key = ()) -> Heading:
    """Return a column's `Heading`, with its unit. `all_names` has every column's standard name."""
    parsed = ParsedHeading.parse(original)
    if name == IMPROVEMENT and is_scale(all_names):
        return Heading(original, name, key, per=parsed.per, is_scale=True)
    if name in RATES:
        return Heading(original, name, key, per=parsed.per)
    in_thousands = parsed.thousands and name in ("deaths", "exposure")
    return Heading(original, name, key, per=1e-3 if in_thousands else None)


def _split_heading(name: str, initials: bool) -> tuple[Key, str]:
    """Split a heading such as "qx_male_1990" into its key and its stem, "qx".

    `initials` says whether M, F and T count as sexes. A heading with no year or sex is returned
    whole, with an empty key. A heading with nothing else gets the stem `UNNAMED`.
    """
    text = clean(name)
    key = {}
    if years := re.search(YEARS, text):
        key["year"] = years[0]
        # Also remove what programs attach to a year, as in R's "X1990" and a float's "1990.0".
        text = re.sub(rf"(\b[XYy])?{re.escape(years[0])}(\.0\b|年)?", " ", text)

    sexes = dict(vocabulary.SEXES_IN_HEADINGS)
    if initials:
        sexes.update({letter: vocabulary.INITIALS[letter] for letter in "mft"})
    sex_words = [word for word in re.finditer(_WORDS, text) if squeeze(word[0]) in sexes]
    if sex_words:
        # Prefer a word to an initial and a sex to "total": "m_x_female" is about females, and
        # "Total deaths, male" is about males.
        best = min(
            sex_words, key=lambda word: (len(word[0]) == 1, sexes[squeeze(word[0])] == "total")
        )
        key["sex"] = sexes[squeeze(best[0])]
        text = f"{text[: best.start()]} {text[best.end() :]}"

    stem = clean(re.sub(r"\(\s*\)", "", text)).strip(" _.,:-/+")
    if re.match(_FEMALE_SYMBOL, stem):
        key.setdefault("sex", "female")
        stem = re.sub(_FEMALE_SYMBOL, r"\1x", stem)
    if not key:
        return (), name
    return tuple(key.items()), stem or UNNAMED


def _read_wide_header(names: Sequence[str], user_names: Mapping[str, str]) -> list[Heading] | None:
    """Return the headings of a wide table, or None if the table can be read as a long one."""
    # M alone may be the death rate, so initials count as sexes only if some heading has an F.
    initials = any(re.search(r"(?i)(?<![a-z])f(?![a-z])", name) for name in names)
    splits = [
        ((), name) if clean(name) in user_names else _split_heading(name, initials)
        for name in names
    ]
    if not any(key for key, _ in splits):
        return None
    if _has_female_symbols(names):
        splits = _mark_male_symbols(splits)

    unkeyed = [stem for key, stem in splits if not key]
    long_names = standard_names(unkeyed, _renames_by_position(unkeyed, user_names))
    # If there is a column of sexes, "Total" in a heading is a sum over something other than sex.
    only_totals = {key for key, _ in splits} <= {(), (("sex", "total"),)}
    if has_mortality(long_names) or ("sex" in long_names and only_totals):
        return None

    stems = list(dict.fromkeys(stem for _, stem in splits))
    stem_names = standard_names(stems, _renames_by_position(stems, user_names))
    name_of_stem = dict(zip(stems, stem_names, strict=True))
    header = [
        _make_heading(original, name_of_stem[stem], stem_names, key)
        for original, (key, stem) in zip(names, splits, strict=True)
    ]
    measures = [heading for heading in header if heading.is_measure]
    keys = {heading.key for heading in measures}
    if not any(keys):
        return None
    _check_keys_are_alike(measures)
    for position, heading in enumerate(header):
        # A column for a year or sex that has no measures, such as "bmi_2010", is a covariate.
        if not any(set(heading.key) <= set(key) for key in keys):
            header[position] = Heading(original=heading.original, name=heading.original)
    return header


def _has_female_symbols(names: Sequence[str]) -> bool:
    """Return whether any heading is a symbol for women, such as qy."""
    return any(re.match(_FEMALE_SYMBOL, re.sub(YEARS, "", clean(name))) for name in names)


def _mark_male_symbols(splits: list[tuple[Key, str]]) -> list[tuple[Key, str]]:
    """Add the male sex to the key of each heading, such as qx, that has a female counterpart."""
    marked = []
    for key, stem in splits:
        female_key = (*key, ("sex", "female"))
        male_key = (*key, ("sex", "male"))
        marked.append((male_key if (female_key, stem) in splits else key, stem))
    return marked


def _check_keys_are_alike(measures: Sequence[Heading]) -> None:
    """Raise a `DataError` if some measures of a wide table name a year or sex and others do not."""
    dimensions = {tuple(dict(heading.key)) for heading in measures}
    if len(dimensions) > 1:
        originals = listing(repr(heading.original) for heading in measures)
        longest = max(map(len, dimensions))
        raise DataError(
            f"Of the columns {originals}, some name a year or a sex and others do not. Put the "
            "year or sex in every one of these headings, or remove the columns that lack it.",
            columns={heading.original: None for heading in measures if len(heading.key) < longest},
        )


def _check_no_repeats(header: Sequence[Heading]) -> None:
    """Raise a `DataError` if two columns would have the same name in the tidy frame."""
    dimensions = {name for heading in header for name, _ in heading.key}
    # A column with no key belongs to every year and sex, so it clashes with any of its name.
    first_unkeyed = {heading.name: heading for heading in reversed(header) if not heading.key}
    first_keyed: dict[tuple[str, Key], Heading] = {}
    for heading in header:
        if heading.name in dimensions:
            raise DataError(
                f"The {heading.name} is given both in the column {heading.original!r} and across "
                "the headings of the other columns. Keep only one of the two.",
                columns={heading.original: None},
            )
        if heading.name in first_unkeyed:
            first = first_unkeyed[heading.name]
        else:
            first = first_keyed.setdefault((heading.name, heading.key), heading)
        if first is not heading:
            raise DataError(
                f"Two columns, {first.original!r} and {heading.original!r}, would both be "
                f"{heading.name!r}. Remove one, or rename it with columns=.",
                names=[None if other is heading else other.original for other in header],
            )


@lru_cache(maxsize=256)
def are_standard_names(names: tuple[Hashable, ...], renames: Renames, measures: bool) -> bool:
    """Return whether these column names are already those of a tidy frame.

    `renames` and `measures` are as in `read_header`.
    """
    if any(isinstance(name, tuple) for name in names):
        return False
    texts = tuple(map(str, names))
    header = read_header(texts, renames, measures)
    if any(heading.name != heading.original or heading.key for heading in header):
        return False
    if measures and not ("age" in texts and has_mortality(texts)):
        return False
    if measures and any(squeeze(name) in vocabulary.OPEN_MARKERS for name in texts):
        return False
    # Whether a column called "period" is the year depends on its values.
    return "year" in texts or not any(squeeze(name) in vocabulary.PERIODS for name in texts)


def flatten_axes(frame: pd.DataFrame) -> pd.DataFrame:
    """Join the levels of a frame's header, and copy its index into columns if that has the ages."""
    if isinstance(frame.columns, pd.MultiIndex):
        joined = [" ".join(map(str, levels)).strip() for levels in frame.columns]
        frame = frame.set_axis(joined, axis=1)
    index_names = [name for name in frame.index.names if name and name not in frame.columns]
    if any(map(is_age, index_names)) and not any(map(is_age, frame.columns)):
        frame = frame.copy(deep=False)
        for position, name in enumerate(index_names):
            frame.insert(position, name, frame.index.get_level_values(name))
        frame.index = frame.index.set_names([None] * frame.index.nlevels)
    return frame


def with_period_as_year(
    frame: pd.DataFrame, header: Sequence[Heading], renames: Renames
) -> Sequence[Heading]:
    """Rename a column such as `period` to `year`, if it holds years and no other column does."""
    if any(heading.name == "year" or "year" in dict(heading.key) for heading in header):
        return header
    for position, heading in enumerate(header):
        if squeeze(heading.name) in vocabulary.PERIODS and heading.original not in dict(renames):
            periods = [parse_period(cell) for cell in frame.iloc[:, position].unique()]
            if all(period and 1500 <= period[0] < 2300 for period in periods):
                renamed = list(header)
                renamed[position] = replace(heading, name="year")
                return renamed
    return header


def notes_on_guessed_names(header: Sequence[Heading], renames: Renames) -> list[str]:
    """Return notes on the columns whose meaning was guessed.

    A name that the user chose, or that is only another spelling of the heading, is not a guess.
    """
    chosen = {new for _, new in renames}
    guesses = {}
    for heading in header:
        if heading.key or heading.name in chosen or heading.name == heading.original:
            continue
        parsed = ParsedHeading.parse(heading.original)
        if heading.name.lower() not in (parsed.word, f"{parsed.letter.lower()}x"):
            guesses[heading.name] = f"{heading.original!r} as {heading.name!r}"
    notes: list[str] = []
    if guesses:
        text = (
            f"Read {listing(guesses.values())}, judging by the column names. If that is wrong, "
            "give the right names with columns=."
        )
        notes.append(Note("column_names_guessed", text))
    if _has_female_symbols([heading.original for heading in header if heading.key]):
        text = (
            "Columns with symbols in y, such as qy, were read as women's, and those in x as men's, "
            "by the actuarial convention. If that is wrong, put the sex in each heading."
        )
        notes.append(Note("sex_from_symbols", text))
    return notes
