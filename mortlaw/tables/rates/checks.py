"""Checks on one table's arrays, with errors that name the ages at fault."""

from mortlaw._typing import Array
from mortlaw.errors import DataError, listing


def name_ages(age: Array, mask: Array) -> str:
    """Return the ages where `mask` is true as text, such as "age 3" or "ages 3, 7"."""
    noun = "ages" if mask.sum() > 1 else "age"
    return f"{noun} {listing(f'{x:g}' for x in age[mask])}"


def refuse_ages(age: Array, mask: Array, fault: str, remedy: str) -> None:
    """Raise a `DataError` if `mask` is true at any age.

    The message reads "<fault> at ages 3, 7. <remedy>".
    """
    if mask.any():
        raise DataError(f"{fault} at {name_ages(age, mask)}. {remedy}")


def check_consecutive(age: Array, width: Array) -> None:
    """Raise a `DataError` unless each age interval starts where the previous one ends."""
    end = age[:-1] + width[:-1]
    refuse_ages(
        end,
        abs(end - age[1:]) > 1e-6,
        "The ages must be consecutive, but no interval starts",
        "Add a row for each missing age. If its rate is unknown, give NaN and fill it in with "
        "graduate(data).",
    )
