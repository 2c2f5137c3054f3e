"""The exceptions that mortlaw raises, with helpers that check arguments and build messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

import numpy as np

#: The most characters of a formula that an error shows on each side of the mistake.
_FORMULA_CONTEXT = 60
#: The most valid names that a suggestion lists.
_MAX_CHOICES_LISTED = 30


class MortlawError(ValueError):
    """A request that mortlaw cannot meet. The message gives the cause and what to do.

    This is the base class of `DataError` and `FormulaError`, and a subclass of `ValueError`.

    Examples
    --------
    >>> import mortlaw as ml
    >>> try:
    ...     ml.datasets.load("danmark")
    ... except ml.MortlawError as error:
    ...     print(error)
    Unknown data set 'danmark'. Did you mean 'denmark'?
    """


class DataError(MortlawError):
    """Data that cannot be used as given. The message names the row, column or file.

    Parameters
    ----------
    message : str, default ""
        What is wrong, and what to do.
    **remedy
        Keyword arguments of `read` that would avoid the error.

    Attributes
    ----------
    remedy : dict
        Keyword arguments of `read` that would avoid the error, or an empty dict if none are known.
        They are a proposal: check that they describe your data.

    Examples
    --------
    >>> import mortlaw as ml
    >>> try:
    ...     ml.life_table({"age": [60, 61], "rate": [0.010, 0.011]})
    ... except ml.DataError as error:
    ...     print(error.remedy)
    {'columns': {'rate': 'qx'}}
    """

    def __init__(self, message: str = "", **remedy: object) -> None:
        """Store the message and the proposed remedy."""
        super().__init__(message)
        self.remedy = remedy


class FormulaError(MortlawError):
    """A mistake in a formula. The message shows the formula, with the mistake underlined.

    Parameters
    ----------
    message : str
        What is wrong, and what to write instead.
    formula : str, default ""
        The whole formula. If it is empty, only the message is shown.
    span : tuple of int, default (0, 0)
        The positions of the mistake, which is ``formula[span[0]:span[1]]``.

    Attributes
    ----------
    message, formula, span
        The three arguments, as given.

    Examples
    --------
    >>> import mortlaw as ml
    >>> try:
    ...     ml.fit("gompretz", ml.datasets.load("us_1979"))
    ... except ml.FormulaError as error:
    ...     start, end = error.span
    ...     print(error.formula[start:end])
    gompretz
    """

    def __init__(self, message: str, formula: str = "", span: tuple[int, int] = (0, 0)) -> None:
        """Store the message and the place of the mistake."""
        super().__init__(message, formula, span)
        self.message = message
        self.formula = formula
        self.span = span

    def __str__(self) -> str:
        """Return the message, then the formula with the mistake underlined."""
        if not self.formula:
            return self.message
        start, end = self.span
        first = max(start - _FORMULA_CONTEXT, 0)
        excerpt = self.formula[first : end + _FORMULA_CONTEXT]
        # A line break or a tab would push the underline out of place.
        excerpt = "".join(char if char.isprintable() else " " for char in excerpt)
        underline = " " * (start - first) + "^" * max(end - start, 1)
        return f"{self.message}\n    {excerpt}\n    {underline}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, showing at most `most` of them: "a, b, c and 5 more"."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def counted(number: int, noun: str) -> str:
    """Return a number with its noun in the singular or the plural: "1 cell", "2,500 cells"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Return a sentence that offers the valid name closest to `name`, or else lists them all."""
    choices = {str(choice).lower(): str(choice) for choice in valid}
    if not choices:
        return "There are none to choose from."
    closest = get_close_matches(str(name).lower(), choices, n=1)
    if closest:
        return f"Did you mean {choices[closest[0]]!r}?"
    return f"Choose from: {listing(choices.values(), _MAX_CHOICES_LISTED)}."


def check_choice(what: str, value: object, valid: Iterable[object]) -> None:
    """Raise a `MortlawError` unless `value` is in `valid`. The message calls the value `what`."""
    choices = list(valid)
    if value not in choices:
        raise MortlawError(f"Unknown {what} {value!r}. {suggestion(value, choices)}")


def check_count(name: str, count: object, least: int = 1) -> None:
    """Raise a `MortlawError` unless the argument called `name` is an integer of `least` or more."""
    if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < least:
        raise MortlawError(f"{name} takes a whole number, {least} or more, not {count!r}.")


def check_alpha(alpha: float) -> None:
    """Raise a `MortlawError` unless the significance level is strictly between 0 and 1."""
    if not 0 < alpha < 1:
        raise MortlawError(
            f"alpha must be between 0 and 1, not {alpha!r}. For 95% intervals, pass alpha=0.05."
        )


@contextmanager
def prefix_errors(source: str) -> Iterator[None]:
    """Put `source`, such as a file's name, before the message of a `DataError` from the block."""
    try:
        yield
    except DataError as error:
        message = str(error)
        # Blocks may be nested, and the source should appear once.
        if not message.startswith(source):
            message = f"{source}: {message}"
        error.args = (message,)
        raise
