"""Support for the `interval` methods, which take a user's function of one or more life tables.

Life tables, fits, bootstraps and forecasts all use this module to check the function, collect its
values over simulated tables, and label the resulting interval.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from inspect import signature

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Numbers
from mortlaw.errors import MortlawError, check_alpha, counted, listing


def check_function(function: Callable[..., Numbers], tables: int) -> None:
    """Raise an error unless `function` can be called with this number of life `tables`."""
    if not callable(function):
        raise MortlawError("Give a function of a life table, such as lambda t: t.expectancy(65).")
    try:
        signature(function).bind(*range(tables))
    except ValueError:  # some built-in functions have no signature to check
        pass
    except TypeError as error:
        raise MortlawError(
            f"The function that you passed is given {counted(tables, 'life table')}, which does "
            f"not match its arguments ({error}). It needs one argument for each table. To pass "
            "several tables, give a list of values for a covariate, as in sex=['male', 'female'], "
            "or use other= in LifeTable.interval."
        ) from None


def covariates_per_table(covariates: Covariates) -> list[Covariates]:
    """Return the covariates of each table that a function takes.

    A covariate that is a list gives one value to each table. Any other value applies to them all.
    """
    lists = {name: value for name, value in covariates.items() if isinstance(value, list)}
    sizes = {len(values) for values in lists.values()} or {1}
    if len(sizes) > 1 or 0 in sizes:
        lengths = listing(f"{name}= has {len(values)}" for name, values in lists.items())
        raise MortlawError(
            f"Each list must have one value for each table that the function takes, but {lengths}."
        )
    per_table = []
    for table in range(sizes.pop()):
        per_table.append(covariates | {name: values[table] for name, values in lists.items()})
    return per_table


def as_numbers(value: object) -> Array:
    """Return the result of a user's function as an array of floats with 0 or 1 dimensions."""
    with suppress(TypeError, ValueError):
        numbers = np.asarray(value, float)
        if numbers.ndim <= 1:
            return numbers
    raise MortlawError("The function must return a number, or a Series or array of numbers.")


def stack_draws(central: Numbers, draws: Iterable[Numbers]) -> Array:
    """Return a function's simulated values as a matrix with one row for each draw.

    Each draw must have the same shape as `central`, the function's value at the estimate.
    """
    rows = [as_numbers(draw) for draw in draws]
    shape = as_numbers(central).shape
    if any(row.shape != shape for row in rows):
        raise MortlawError("The function must return the same number of values for every table.")
    return np.reshape(rows, (len(rows), -1))


def labelled_interval(central: Numbers, lower: Array, upper: Array) -> pd.Series | pd.DataFrame:
    """Return a value and its limits, labelled `predicted`, `ci_lower` and `ci_upper`.

    The result is a Series if `central` is one number, and otherwise a frame with a row for each.
    """
    predicted = as_numbers(central)
    columns = {
        "predicted": predicted,
        "ci_lower": lower.reshape(predicted.shape),
        "ci_upper": upper.reshape(predicted.shape),
    }
    if predicted.ndim == 0:
        return pd.Series({name: value.item() for name, value in columns.items()})
    index = central.index if isinstance(central, pd.Series) else None
    return pd.DataFrame(columns, index)


def percentile_interval(
    central: Numbers, draws: Iterable[Numbers], alpha: float
) -> pd.Series | pd.DataFrame:
    """Return `central` with the alpha/2 and 1 - alpha/2 quantiles of the simulated `draws`.

    The result has the form of `labelled_interval`.
    """
    check_alpha(alpha)
    lower, upper = np.quantile(stack_draws(central, draws), [alpha / 2, 1 - alpha / 2], axis=0)
    return labelled_interval(central, lower, upper)
