"""Give columns their standard names, such as `deaths` for "Dx", from their headings alone.

A heading may be a synonym ("Person-years"), an actuarial symbol ("q(x)"), or a loose word that
could equally name a covariate ("pop"). The more certain kinds are matched first, and each standard
name goes to one column only. `naming` builds on this to interpret whole headers.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from mortlaw.data.parsing import vocabulary
from mortlaw.data.parsing.vocabulary import (
    KEYS,
    LOOSE,
    MEASURES,
    RATES,
    SYNONYMS,
    UNNAMED,
    clean,
    squeeze,
)
from mortlaw.errors import DataError, listing

#: The standard names of a table of mortality.
_STANDARD_NAMES = (*KEYS, *MEASURES)
#: The standard names that are words, by their spelling as `squeeze` writes it. Symbols such as `lx`
#: are not among them, because their case matters.
_STANDARD_WORDS = {name.replace("_", ""): name for name in (*KEYS, "deaths", "exposure")}
#: The two columns of observed counts.
_COUNTS = ("deaths", "exposure")
#: A remark in brackets that does not change a heading's meaning, as in "Age (years)".
_IGNORED_REMARK = (
    r"\((years?|yrs|x|n|no\.?|number|count|persons|person.years|mid.year|人|岁|歲|\s*)\)"
)
#: The heading of an improvement scale, as `squeeze` writes it.
_IMPROVEMENT_HEADING = r"(annual|mortality)*improvement(s|rates?|scale|factors?)?"
#: The columns of a life table, by the letter of their actuarial symbol.
_LIFE_TABLE_SYMBOLS = {
    "q": "qx",
    "m": "mx",
    "l": "lx",
    "L": "Lx",
    "T": "Tx",
    "d": "dx",
    "e": "ex",
    "a": "ax",
}
#: The letters of the commutation functions, and of the values that are tabulated with them.
_COMMUTATION_LETTERS = frozenset("DNSCMRAa")


@dataclass(frozen=True)
class ParsedHeading:
    """A column's heading, parsed into its word, its actuarial symbol and its unit.

    Attributes
    ----------
    word : str
        The heading's letters and digits in lower case, without any unit.
    letter : str
        The letter of an actuarial symbol in its original case, such as "D" for "D(x)", or "".
    per : float or None
        The number of lives that a rate refers to, such as 1000 for "qx per 1,000".
    thousands : bool
        Whether the heading says that a count is in thousands.
    """

    word: str
    letter: str
    per: float | None
    thousands: bool

    @classmethod
    def parse(cls, name: str) -> "ParsedHeading":
        """Parse a column's heading."""
        text, per = vocabulary.split_per(clean(name))
        text, thousands_count = re.subn(vocabulary.THOUSANDS, "", text, flags=re.IGNORECASE)
        # The symbol is the whole heading, as in "5q_x", or in brackets, as in "Survivors (lx)".
        symbol = re.fullmatch(r"[nN15]?([A-Za-z])[xX]", re.sub(r"[\W_]", "", text))
        symbol = symbol or re.search(r"\(n?([A-Za-z])_?x\)", text)
        return cls(
            word=squeeze(re.sub(_IGNORED_REMARK, "", text, flags=re.IGNORECASE)),
            letter=symbol[1] if symbol else "",
            per=per,
            thousands=thousands_count > 0,
        )

    def look_up(self, meanings: Mapping[str, str]) -> str | None:
        """Return the standard name that `meanings` gives for the word, or None.

        A heading with a unit such as "per 1,000" can only be a rate, so "deaths per 1,000" is None.
        """
        meaning = meanings.get(self.word)
        return None if self.per and meaning not in RATES else meaning


def has_mortality(names: Collection[str]) -> bool:
    """Return whether columns with these standard names are enough to give death rates."""
    return bool({"qx", "mx", "lx"} & set(names)) or set(_COUNTS) <= set(names)


def is_scale(names: Collection[str]) -> bool:
    """Return whether these standard names are those of a mortality improvement scale."""
    return vocabulary.IMPROVEMENT in names and not set(names) & set(MEASURES)


def is_age(name: str) -> bool:
    """Return whether a heading could be that of the column of ages."""
    parsed = ParsedHeading.parse(name)
    return "age" in (parsed.word, parsed.look_up(SYNONYMS), parsed.look_up(LOOSE))


def commutation_columns(names: Sequence[str]) -> list[str]:
    """Return the headings that are commutation functions, such as D(x), N(x) and M(x).

    These look like deaths and rates, but are neither. They are recognised only if the table has
    both D and N, and also q or l.
    """
    letters = [ParsedHeading.parse(name).letter for name in names]
    if not ({"D", "N"} <= set(letters) and {"q", "l"} & set(letters)):
        return []
    pairs = zip(names, letters, strict=True)
    return [name for name, letter in pairs if letter in _COMMUTATION_LETTERS]


def standard_names(
    names: Sequence[str], settled: Mapping[int, str], measures: bool = True
) -> list[str]:
    """Return each column's standard name, or its original name if it has no standard one.

    Parameters
    ----------
    names : sequence of str
        The headings of the columns.
    met_stopping_rule : dict
        The names that the user has chosen, by the position of the column.
    measures : bool, default True
        If false, only the columns that identify a row, such as age, year and sex, are sought.

    Returns
    -------
    list of str
        A name for each column. A standard name that is in use is never given to another column.
    """
    matcher = _NameMatcher(names, settled)
    wanted = _STANDARD_NAMES if measures else KEYS
    matcher.assign(matcher.by_word(_STANDARD_WORDS), wanted)
    if measures:
        matcher.assign_symbols()
    matcher.assign(matcher.by_word(SYNONYMS), wanted)
    matcher.assign(matcher.by_word(LOOSE), KEYS)
    if measures:
        matcher.assign_loose_measures()
        matcher.assign_improvement()
    return [matcher.assigned.get(position, name) for position, name in enumerate(names)]


class _NameMatcher:
    """The state of `standard_names`, which assigns names in rounds of decreasing certainty.

    Attributes
    ----------
    names : sequence of str
        The headings of the columns.
    parsed : list of Name
        The same headings, parsed.
    assigned : dict
        The final name of each column that has one so far, by position.
    case_matters : bool
        Whether any symbol is in lower case. If so, "Dx" and "dx" are different measures.
    is_life_table : bool
        Whether there is a column l or L, which suggests a life table rather than observed counts.
    """

    def __init__(self, names: Sequence[str], settled: Mapping[int, str]) -> None:
        """Assign the names that are certain: those that are standard, and the user's choices."""
        self.names = names
        self.parsed = [ParsedHeading.parse(name) for name in names]
        letters = [name.letter for name in self.parsed]
        l_columns = [position for position, letter in enumerate(letters) if letter in ("l", "L")]
        self.case_matters = any(letter.islower() for letter in letters)
        self.is_life_table = bool(l_columns) or any(name.word == "l" for name in self.parsed)

        self.assigned = {
            position: name for position, name in enumerate(names) if name in _STANDARD_NAMES
        }
        if len(l_columns) == 2 and letters[l_columns[0]] == letters[l_columns[1]]:
            # A header in one case does not distinguish lx from Lx, but life tables print lx first.
            self.assigned[l_columns[0]] = "lx"
            self.assigned[l_columns[1]] = "Lx"
        commutation = commutation_columns(names)
        for position, name in enumerate(names):
            if name in commutation:
                self.assigned[position] = name
        self.assigned.update(settled)

    def by_word(self, meanings: Mapping[str, str]) -> dict[int, str]:
        """Return the standard name for each unassigned column whose word is in `meanings`."""
        candidates = {}
        for position, name in enumerate(self.parsed):
            meaning = name.look_up(meanings)
            if meaning and position not in self.assigned:
                candidates[position] = meaning
        return candidates

    def by_letter(self, meanings: Mapping[str, str]) -> dict[int, str]:
        """Return the standard name for each column whose symbol's letter is in `meanings`."""
        return {
            position: meanings[name.letter]
            for position, name in enumerate(self.parsed)
            if name.letter in meanings
        }

    def assign(self, candidates: Mapping[int, str], wanted: Collection[str]) -> None:
        """Give each unused name in `wanted` to the unassigned column that is its candidate.

        `candidates` maps positions to standard names. A `DataError` is raised if columns with
        different headings are candidates for the same name.
        """
        for standard in wanted:
            positions = [
                position
                for position, name in candidates.items()
                if name == standard and position not in self.assigned
            ]
            if not positions or standard in self.assigned.values():
                continue
            headings = [self.names[position] for position in positions]
            if len(set(headings)) > 1:
                remedy = {headings[0]: standard}
                raise DataError(
                    f"The columns {listing(map(repr, headings))} could each be {standard!r}. Say "
                    f"which one it is, as in columns={remedy}.",
                    columns=remedy,
                )
            self.assigned.update(dict.fromkeys(positions, standard))

    def assign_symbols(self) -> None:
        """Name the columns of a life table from their actuarial symbols, in either case."""
        self.assign(self.by_letter(_LIFE_TABLE_SYMBOLS), MEASURES)
        self.assign(self.by_letter({"Q": "qx", "M": "mx"}), MEASURES)
        if not self.is_life_table:
            return
        self.assign(self.by_letter({"t": "Tx"}), MEASURES)
        if not self.case_matters:
            # In a header of capitals, a single LX is the survivors rather than the years lived.
            if "lx" not in self.assigned.values():
                for position, name in enumerate(self.names):
                    if name.strip() == "LX":
                        self.assigned[position] = "lx"
            self.assign(self.by_letter({"A": "ax", "D": "dx", "E": "ex"}), MEASURES)

    def assign_loose_measures(self) -> None:
        """Name measures from loose words such as "pop" and "q", and from the symbols Dx and Ex."""
        loose = self.by_word(LOOSE)
        count_symbols = self.by_letter({"D": "deaths", "E": "exposure"})
        if has_mortality(self.assigned.values()):
            # The data can be used already, so the counts need better evidence: they must come as
            # a pair, under more than an abbreviation.
            candidates = self._with_long_words(loose, min_length=3)
            # Beside QX or MX in capitals, DX and EX may be the dx and ex of a life table.
            if self.case_matters or not self.by_letter({"Q": "qx", "M": "mx"}):
                for position, name in count_symbols.items():
                    if position not in self.assigned:
                        candidates[position] = name
            self._assign_counts_as_pair(candidates)
            return
        self.assign(count_symbols, MEASURES)
        self.assign(self._with_long_words(loose, min_length=2), _COUNTS)
        if not self.is_life_table:
            self._assign_counts_as_pair(loose)
        for measure in ("qx", "mx", "lx"):
            if not has_mortality(self.assigned.values()):
                self.assign(loose, [measure])

    def assign_improvement(self) -> None:
        """Name the column of an improvement scale, provided that no column is a measure."""
        if set(self.assigned.values()) & set(MEASURES):
            return
        candidates = {
            position: vocabulary.IMPROVEMENT
            for position, name in enumerate(self.parsed)
            if re.fullmatch(_IMPROVEMENT_HEADING, name.word)
        }
        self.assign(candidates, [vocabulary.IMPROVEMENT])

    def _with_long_words(self, candidates: Mapping[int, str], min_length: int) -> dict[int, str]:
        """Return the candidates whose heading's word has at least `min_length` characters."""
        return {
            position: name
            for position, name in candidates.items()
            if len(self.parsed[position].word) >= min_length
        }

    def _assign_counts_as_pair(self, candidates: Mapping[int, str]) -> None:
        """Assign `deaths` and `exposure` only if each is assigned already or has a candidate."""
        if set(_COUNTS) <= {*candidates.values(), *self.assigned.values()}:
            self.assign(candidates, _COUNTS)


def refuse_ambiguity(names: Sequence[str]) -> None:
    """Raise a `DataError` if the data have no measure of mortality, but a column may be one.

    `names` is the result of `standard_names`. The error says how to name the ambiguous column.
    """
    if has_mortality(names) or vocabulary.IMPROVEMENT in names:
        return
    if UNNAMED in names:
        raise DataError(
            "Nothing says what the numbers measure. Pass columns={'value': 'qx'} if they are "
            "probabilities of death, or replace 'qx' by 'mx', 'lx', 'deaths', 'exposure' or "
            "'improvement'."
        )
    if {"dx", "deaths"} & set(names) and {"ex", "exposure"} & set(names):
        doubts = []
        remedy = {}
        if "dx" in names:
            doubts.append("'dx' may be a life table's deaths or observed deaths (Dx)")
            remedy["dx"] = "deaths"
        if "ex" in names:
            doubts.append("'ex' may be life expectancy or exposure (Ex)")
            remedy["ex"] = "exposure"
        raise DataError(
            f"The column {', and '.join(doubts)}. If these are observed counts, pass "
            f"columns={remedy}.",
            columns=remedy,
        )
    for name in names:
        parsed = ParsedHeading.parse(name)
        is_deaths_per = parsed.per and parsed.word.startswith("death")
        if parsed.word in vocabulary.EITHER_RATE or is_deaths_per:
            raise DataError(
                f"The column {name!r} may be a probability of death or a central rate. Pass "
                f"columns={{{name!r}: 'qx'}} for a probability, or columns={{{name!r}: 'mx'}} for "
                "deaths per person-year.",
                columns={name: "qx"},
            )
    if "Lx" in names:
        raise DataError(
            "The column 'Lx' means the person-years lived in a life table, which do not determine "
            "its death rates. If it holds the survivors, pass columns={'Lx': 'lx'}.",
            columns={"Lx": "lx"},
        )
