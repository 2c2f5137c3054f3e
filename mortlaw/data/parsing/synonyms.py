"""Which standard name each column has, judged from the names alone."""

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

_STANDARD = (*KEYS, *MEASURES)
_HARMLESS = r"\((years?|yrs|x|n|no\.?|number|count|persons|person.years|mid.year|人|岁|歲|\s*)\)"
_SCALE = r"(annual|mortality)*improvement(s|rates?|scale|factors?)?"
_LIFE_TABLE = {"q": "qx", "m": "mx", "l": "lx", "L": "Lx", "T": "Tx", "d": "dx", "e": "ex"}


@dataclass(frozen=True)
class Name:
    """A column's name, taken apart.

    Attributes
    ----------
    word : str
        Its letters and digits in lower case, without any unit.
    letter : str
        The letter of an actuarial symbol in its own case, such as "D" for `D(x)`; else empty.
    per : float or None
        The number of lives that it says a rate refers to.
    thousands : bool
        Whether it says that a count is in thousands.
    """

    word: str
    letter: str
    per: float | None
    thousands: bool

    @classmethod
    def parse(cls, name: str) -> "Name":
        """Take a name apart."""
        text, per = vocabulary.split_per(clean(name))
        text, thousands = re.subn(vocabulary.THOUSANDS, "", text, flags=re.IGNORECASE)
        symbol = re.fullmatch(r"[nN15]?([A-Za-z])[xX]", re.sub(r"[\W_]", "", text))
        symbol = symbol or re.search(r"\(n?([A-Za-z])_?x\)", text)
        word = squeeze(re.sub(_HARMLESS, "", text, flags=re.IGNORECASE))
        return cls(word, symbol[1] if symbol else "", per, bool(thousands))

    def means(self, meanings: Mapping[str, str]) -> str | None:
        """Look the word up; a count "per 1,000" is no count."""
        meaning = meanings.get(self.word)
        return None if self.per and meaning not in RATES else meaning


def has_mortality(names: Collection[str]) -> bool:
    """Say whether these standard names are enough to give death rates."""
    return bool({"qx", "mx", "lx"} & set(names)) or {"deaths", "exposure"} <= set(names)


def is_scale(names: Collection[str]) -> bool:
    """Say whether these standard names are those of an improvement scale."""
    return vocabulary.SCALE in names and not set(names) & set(MEASURES)


def is_age(name: str) -> bool:
    """Say whether a heading could be that of the ages."""
    parsed = Name.parse(name)
    return "age" in (parsed.word, parsed.means(SYNONYMS), parsed.means(LOOSE))


def commutation_columns(names: Sequence[str]) -> list[str]:
    """Pick out D(x), N(x) and their kin, which look like deaths and rates and are neither."""
    letters = [Name.parse(name).letter for name in names]
    if not ({"D", "N"} <= set(letters) and {"q", "l"} & set(letters)):
        return []
    return [name for name, x in zip(names, letters, strict=True) if x and x in "DNSCMRAa"]


def standard_names(
    names: Sequence[str], settled: Mapping[int, str], measures: bool = True
) -> list[str]:
    """Return each column's standard name, or its own if it has none.

    `settled` holds the names that the user has given, by position. A standard name that is
    already there is never given to another column.
    """
    naming = _Naming(names, settled)
    exact = {name.lower().replace("_", ""): name for name in (*KEYS, "deaths", "exposure")}
    for meanings in (exact, SYNONYMS):
        naming.claim(naming.offers(meanings), _STANDARD if measures else KEYS)
        if measures and meanings is exact:
            naming.claim_symbols()
    naming.claim(naming.offers(LOOSE), KEYS)
    if measures:
        naming.claim_loose_measures()
        naming.claim_scale()
    return [naming.given.get(i, name) for i, name in enumerate(names)]


class _Naming:
    """The names given so far; each round of claims is less sure than the one before."""

    def __init__(self, names: Sequence[str], settled: Mapping[int, str]) -> None:
        self.names = names
        self.parsed = [Name.parse(name) for name in names]
        self.given = {i: name for i, name in enumerate(names) if name in _STANDARD}
        letters = [name.letter for name in self.parsed]
        twins = [i for i, letter in enumerate(letters) if letter in ("l", "L")]
        if len(twins) == 2 and letters[twins[0]] == letters[twins[1]]:
            # A header in one case has lost the difference; life tables print l before L.
            self.given |= dict(zip(twins, ("lx", "Lx"), strict=True))
        money = commutation_columns(names)
        self.given |= {i: name for i, name in enumerate(names) if name in money}
        self.given |= settled
        self.cased = any(letter.islower() for letter in letters)
        self.life_table = bool(twins) or any(name.word == "l" for name in self.parsed)

    def offers(self, meanings: Mapping[str, str]) -> dict[int, str]:
        found = {i: name.means(meanings) for i, name in enumerate(self.parsed)}
        return {i: name for i, name in found.items() if name and i not in self.given}

    def symbols(self, meanings: Mapping[str, str]) -> dict[int, str]:
        return {i: meanings[n.letter] for i, n in enumerate(self.parsed) if n.letter in meanings}

    def claim(self, offers: Mapping[int, str], wanted: Collection[str]) -> None:
        for standard in wanted:
            rivals = [i for i, name in offers.items() if name == standard and i not in self.given]
            if not rivals or standard in self.given.values():
                continue
            if len({self.names[i] for i in rivals}) > 1:
                raise DataError(
                    f"The columns {listing(repr(self.names[i]) for i in rivals)} could each be "
                    f"{standard!r}. Pass columns={{{self.names[rivals[0]]!r}: {standard!r}}}.",
                    columns={self.names[rivals[0]]: standard},
                )
            self.given |= dict.fromkeys(rivals, standard)

    def claim_symbols(self) -> None:
        self.claim(self.symbols(_LIFE_TABLE | {"a": "ax"}), MEASURES)
        self.claim(self.symbols({"Q": "qx", "M": "mx"}), MEASURES)
        if self.life_table:
            self.claim(self.symbols({"t": "Tx"}), MEASURES)
        if not self.cased and self.life_table:
            capitals = {i: "lx" for i, name in enumerate(self.names) if name.strip() == "LX"}
            self.given |= {i: "lx" for i in capitals if "lx" not in self.given.values()}
            self.claim(self.symbols({"A": "ax", "D": "dx", "E": "ex"}), MEASURES)

    def claim_loose_measures(self) -> None:
        loose, counts = self.offers(LOOSE), self.symbols({"D": "deaths", "E": "exposure"})
        if has_mortality(self.given.values()):
            # Beside rates, counts must come as a pair, and under more than a single letter.
            spelt = {i: name for i, name in loose.items() if len(self.parsed[i].word) > 2}
            offers = {i: name for i, name in (spelt | counts).items() if i not in self.given}
            if not self.cased and any(name.letter in ("Q", "M") for name in self.parsed):
                offers = spelt
            if {"deaths", "exposure"} <= {*offers.values(), *self.given.values()}:
                self.claim(offers, ("deaths", "exposure"))
            return
        self.claim(counts, MEASURES)
        spelt = {i: name for i, name in loose.items() if len(self.parsed[i].word) > 1}
        self.claim(spelt, ("deaths", "exposure"))
        if not self.life_table and {"deaths", "exposure"} <= {
            *loose.values(),
            *self.given.values(),
        }:
            self.claim(loose, ("deaths", "exposure"))
        for rate in ("qx", "mx", "lx"):
            if not has_mortality(self.given.values()):
                self.claim(loose, (rate,))

    def claim_scale(self) -> None:
        if not set(self.given.values()) & set(MEASURES):
            offers = {i for i, name in enumerate(self.parsed) if re.fullmatch(_SCALE, name.word)}
            self.claim(dict.fromkeys(offers, vocabulary.SCALE), (vocabulary.SCALE,))


def refuse_ambiguity(names: Sequence[str]) -> None:
    """Raise a `DataError` if the data would hold mortality under one reading of their names."""
    if has_mortality(names) or vocabulary.SCALE in names:
        return
    if UNNAMED in names:
        raise DataError(
            "Nothing says what the numbers measure. Pass columns={'value': 'qx'} for "
            "probabilities of death, or 'mx', 'lx', 'deaths', 'exposure' or 'improvement'."
        )
    if {"dx", "deaths"} & set(names) and {"ex", "exposure"} & set(names):
        doubts = {
            "dx": ("deaths", "'dx' may be a life table's deaths or observed ones (Dx)"),
            "ex": ("exposure", "'ex' may be life expectancy or exposure (Ex)"),
        }
        doubts = {name: doubt for name, doubt in doubts.items() if name in names}
        remedy = {name: standard for name, (standard, _) in doubts.items()}
        raise DataError(
            f"{', and '.join(doubt for _, doubt in doubts.values())}. "
            f"For observed counts pass columns={remedy}.",
            columns=remedy,
        )
    for name in names:
        parsed = Name.parse(name)
        if parsed.word in vocabulary.EITHER_RATE or (
            parsed.per and parsed.word.startswith("death")
        ):
            raise DataError(
                f"{name!r} may be a probability of death or a central rate. "
                f"Pass columns={{{name!r}: 'qx'}} or columns={{{name!r}: 'mx'}}.",
                columns={name: "qx"},
            )
    if "Lx" in names:
        raise DataError(
            "'Lx' is the years lived in a life table, which do not give its rates. "
            "If these are survivors, pass columns={'Lx': 'lx'}.",
            columns={"Lx": "lx"},
        )
