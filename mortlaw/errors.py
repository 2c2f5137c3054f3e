"""The errors that mortlaw raises, and the phrases they share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

import numpy as np


class MortlawError(ValueError):
    """A request that mortlaw cannot meet. The message names the cause and the remedy."""


class DataError(MortlawError):
    """Data that cannot be used as given. The message names the row, column or file."""

    def __init__(self, message: str = "", **remedy: object) -> None:
        super().__init__(message)
        #: The arguments of `read` that would settle it, if there are any.
        self.remedy = remedy


class FormulaError(MortlawError):
    """A mistake in a formula. The message underlines the place.

    Parameters
    ----------
    message : str
        What is wrong, and what to write instead.
    formula : str, optional
        The whole formula.
    span : tuple of int, optional
        Where the mistake starts and ends in `formula`.
    """

    def __init__(self, message: str, formula: str = "", span: tuple[int, int] = (0, 0)) -> None:
        super().__init__(message, formula, span)
        self.message, self.formula, self.span = message, formula, span

    def __str__(self) -> str:
        if not self.formula:
            return self.message
        start, end = self.span
        first = max(start - 60, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.formula[first : end + 60])
        underline = " " * (start - first) + "^" * max(end - start, 1)
        return f"{self.message}\n    {shown}\n    {underline}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Return a sentence that offers the nearest valid name, or else lists them."""
    choices = {str(choice).lower(): str(choice) for choice in valid}
    if nearest := get_close_matches(str(name).lower(), choices, n=1):
        return f"Did you mean {choices[nearest[0]]!r}?"
    return f"Choose from: {listing(choices.values(), 30)}." if choices else "There are none."


def check_choice(what: str, value: object, valid: Iterable[object]) -> None:
    """Raise a `MortlawError` unless the argument `what` has one of the `valid` values."""
    choices = list(valid)
    if value not in choices:
        raise MortlawError(f"Unknown {what} {value!r}. {suggestion(value, choices)}")


def check_count(name: str, count: object, least: int = 1) -> None:
    """Refuse a number of draws that is no whole number, or too small."""
    if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < least:
        raise MortlawError(f"{name} takes a whole number, {least} or more, not {count!r}.")


def check_alpha(alpha: float) -> None:
    """Refuse a level that is no probability."""
    if not 0 < alpha < 1:
        raise MortlawError(f"alpha lies between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}.")


def counted(number: int, noun: str) -> str:
    """Return "1 cell" or "2,500 cells"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Start the message of any `DataError` with the place that it comes from."""
    try:
        yield
    except DataError as error:
        error.args = (str(error) if str(error).startswith(source) else f"{source}: {error}",)
        raise
