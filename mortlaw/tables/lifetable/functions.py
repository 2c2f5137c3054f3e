"""A user's function of life tables: the tables that it takes, and the interval that it gets."""

from collections.abc import Callable, Iterable
from inspect import signature

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Numbers
from mortlaw.errors import MortlawError, check_alpha, counted, listing


def check_function(function: Callable[..., Numbers], tables: int) -> None:
    """Refuse what cannot be called with so many tables."""
    if not callable(function):
        raise MortlawError("Give a function of a life table, such as lambda t: t.expectancy(65).")
    try:
        signature(function).bind(*range(tables))
    except ValueError:  # some built-in functions do not say what they take
        pass
    except TypeError as error:
        raise MortlawError(
            f"The function is given {counted(tables, 'life table')} ({error}). Give it an argument "
            "for each; several come from lists of covariates, or for counts from other=."
        ) from None


def for_each_table(covariates: Covariates) -> list[Covariates]:
    """Return the covariates of each table; a list gives a value to each, and others are shared."""
    lists = {name: value for name, value in covariates.items() if isinstance(value, list)}
    sizes = {len(values) for values in lists.values()} or {1}
    if len(sizes) > 1 or 0 in sizes:
        lengths = listing(f"{name}= has {len(values)}" for name, values in lists.items())
        raise MortlawError(
            f"A list has one value for each table that the function takes, but {lengths}."
        )
    return [
        covariates | {name: values[table] for name, values in lists.items()}
        for table in range(sizes.pop())
    ]


def as_numbers(value: object) -> Array:
    """Return what a user's function gave, as a number or a vector."""
    try:
        if (numbers := np.asarray(value, float)).ndim <= 1:
            return numbers
    except (TypeError, ValueError):
        pass
    raise MortlawError("The function must return a number, or a Series or array of numbers.")


def stacked(central: Numbers, draws: Iterable[Numbers]) -> Array:
    """Return a row for each simulated value, which must have the shape of the central one."""
    values, shape = [as_numbers(each) for each in draws], as_numbers(central).shape
    if any(each.shape != shape for each in values):
        raise MortlawError("The function must return as many numbers each time.")
    return np.reshape(values, (len(values), -1))


def labelled_interval(central: Numbers, lower: Array, upper: Array) -> pd.Series | pd.DataFrame:
    """Return `predicted`, `ci_lower` and `ci_upper` for a number, or for each of several."""
    value = as_numbers(central)
    ends = {"ci_lower": lower.reshape(value.shape)[()], "ci_upper": upper.reshape(value.shape)[()]}
    if not value.ndim:
        return pd.Series({"predicted": value[()]} | ends)
    index = central.index if isinstance(central, pd.Series) else None
    return pd.DataFrame({"predicted": value} | ends, index)


def percentile_interval(
    central: Numbers, draws: Iterable[Numbers], alpha: float
) -> pd.Series | pd.DataFrame:
    """Return the same from simulated values."""
    check_alpha(alpha)
    values = stacked(central, draws)
    return labelled_interval(central, *np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0))
