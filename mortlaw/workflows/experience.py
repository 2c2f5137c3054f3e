"""An experience study: exposures from member records, and actual against expected deaths."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortlaw._typing import Array, Data, Span
from mortlaw.api.keywords import Keywords
from mortlaw.api.results import MortalityResults, fit_of
from mortlaw.data import spells
from mortlaw.data.arrays import WEIGHTS, covariates_of
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.selection import refuse_totals, with_time
from mortlaw.errors import DataError, check_alpha, listing, suggestion
from mortlaw.estimation.fit import Fit
from mortlaw.inference.attrs import noted
from mortlaw.inference.lives import hazards
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.prediction import predict
from mortlaw.reporting.table import Table
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.conventions import hazard_from_mx


def exposures(
    lives: Data,
    by: str | Sequence[str] | None = None,
    ages: Span | None = None,
    years: Span | None = None,
    amount: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Sum lives into deaths and central exposure by single age and, given dates, by year.

    A death counts in the year of age that it ends, so one on a birthday is at the age before.

    Parameters
    ----------
    lives : DataFrame or path
        `died`, with the ages `entry` and `exit` or the dates `birth`, `start` and `end`.
    by : str or sequence of str, optional
        Columns to keep apart. "duration" is the whole years since entry.
    ages, years : pair, optional
        The first and last to count, both included.
    amount : str, optional
        A column, such as the pension, by which deaths and exposure are both weighted.
    columns : dict, optional
        From the data's column names to the standard ones.

    Returns
    -------
    DataFrame
        `by`, `year`, `age`, `width`, `deaths` and `exposure`, wherever there is any exposure.

    Examples
    --------
    >>> import mortlaw as ml
    >>> int(ml.exposures(ml.datasets.load("channing"), by="sex")["deaths"].sum())
    175
    """
    cells, by = _cells(lives, by, amount, ages=ages, years=years, columns=columns)
    if not cells.lives:
        raise DataError("These data are a table already. Lives have 'exit' or 'end', and 'died'.")
    dated = ["year"] if "year" in spells.names_of(cells) else []
    table = with_time(spells.tabulate(cells, [*by, *dated]), by)
    names = [*dict.fromkeys([*by, *dated, "age"]), "width", "deaths", "exposure"]
    frame = table.to_frame()[names].astype({"age": int, "width": int})
    if amount is None:
        return noted(frame.astype({"deaths": int}), table.notes)
    weighted = (
        f"Deaths and exposure are amounts of {amount}, and no counts: the rates are right, but "
        "errors and tests that take them for deaths are not. For those, fit the lives with "
        f"weights={amount!r} and cov_type='HC0'."
    )
    return noted(frame, [*table.notes, weighted])


def actual_expected(
    data: Data,
    standard: Data | LifeTable | MortalityResults,
    by: str | Sequence[str] | None = None,
    amount: str | None = None,
    *,
    ages: Span | None = None,
    years: Span | None = None,
    alpha: float = 0.05,
    exposure_type: str = "central",
    columns: Mapping[str, str] | None = None,
) -> Table:
    """Compare the deaths that occurred with those that a standard expects.

    By lives the interval is exact for Poisson deaths. By amounts it is the same interval for the
    number of equal claims that would vary as much. Both take the standard as known.

    Parameters
    ----------
    data : DataFrame or path
        Individual lives, or cells with `deaths` and `exposure`.
    standard : DataFrame, path, LifeTable or MortalityResults
        Where it differs by sex, year or anything else, each row takes its own rates.
    by : str or sequence of str, optional
        A row for each value of these columns. Lives also have "age", "duration" and, given dates,
        "year". By default there is one row.
    amount : str, optional
        A column with each life's amount; in cells, that of every life in the row.
    ages, years : pair, optional
        The first and last to count, both included.
    alpha : float
        The intervals have level 1 - alpha.
    exposure_type, columns
        As for `fit`.

    Returns
    -------
    Table
        A frame with `by`, `actual`, `expected`, `ratio`, `ci_lower` and `ci_upper`.
    """
    check_alpha(alpha)
    chosen = {"ages": ages, "years": years, "exposure_type": exposure_type}
    cells, by = _cells(data, by, amount, **chosen, columns=columns)
    against = fit_of(standard) if isinstance(standard, MortalityResults) else Standard.of(standard)
    notes, parts = against.notes(cells.columns) if isinstance(against, Standard) else [], []
    for some, expected in (_of_lives if cells.lives else _of_cells)(cells, against, by, notes):
        size = some.columns.get(WEIGHTS, 1)
        sums = {
            "actual": size * some["deaths"],
            "expected": size * expected,
            "squares": size**2 * expected,
        }
        parts.append(_summed(pd.DataFrame(sums), [some[name] for name in by], by))
    total = pd.concat(parts)
    total = total.groupby(level=list(range(total.index.nlevels)), observed=True).sum()
    actual, expected, squares = total.to_numpy().T
    with np.errstate(all="ignore"):  # where nothing is expected there is no ratio, as is noted
        claim = squares / expected
        lower = np.where(actual > 0, gammaincinv(actual / claim, alpha / 2), 0) * claim / expected
        upper = gammaincinv(actual / claim + 1, 1 - alpha / 2) * claim / expected
        found = total.drop(columns="squares").assign(
            ratio=actual / expected, ci_lower=lower, ci_upper=upper
        )
    if amount is None and not (actual % 1).any():
        found = found.astype({"actual": int})
    if not expected.all():
        notes.append("Where no deaths are expected there is no ratio.")
    if isinstance(against, Fit):
        notes += [
            *(n for n in notes_on_rates(against) if n not in against.problem.cells.notes),
            _AS_KNOWN,
        ]
    return Table.of(found.reset_index(drop=not by), list(dict.fromkeys([*cells.notes, *notes])))


_AS_KNOWN = (
    "The intervals take the fit's rates as known. On the data that it was fitted to, ratios are "
    "nearer 1 than chance would leave them."
)


def _summed(values: pd.DataFrame, keys: list[Array], names: list[str]) -> pd.DataFrame:
    groups = [pd.Series(key, name=name) for key, name in zip(keys, names, strict=True)]
    return values.groupby(groups or np.zeros(len(values)), observed=True).sum()


def _cells(
    data: Data, by: str | Sequence[str] | None, amount: str | None, **options: object
) -> tuple[Cells, list[str]]:
    """Return checked lives or cells with any amounts as their weights, and the names in `by`."""
    cells, names = (
        Keywords.of(**options).cells(data),
        [by] if isinstance(by, str) else list(by or ()),
    )
    known = (
        spells.names_of(cells)
        if cells.lives
        else [*with_time(cells, ["year", "cohort"]).covariates, "age"]
    )
    names = list(dict.fromkeys(our_name(name, known) for name in names))
    if cells.lives:
        spells.check_names(cells, names)
    for name in (*names, *([] if amount is None else [amount])):
        if name not in known:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, known)}")
        if name in cells:
            cells.refuse(
                np.asarray(pd.isna(cells[name])),
                f"{name!r} is missing",
                "Fill it in, or leave out those rows.",
            )
    if amount is None:
        return cells, names
    values = pd.to_numeric(
        np.asarray(cells.columns.get(amount, cells.age * np.nan)), errors="coerce"
    ).astype(float)
    cells.refuse(
        ~(values >= 0) | np.isinf(values), f"{amount!r} is negative or no number", "Correct it."
    )
    return cells.assign(**{WEIGHTS: values}), names


def _of_lives(
    lives: Cells, against: Fit | Standard, by: list[str], notes: list[str]
) -> Iterator[tuple[Cells, Array]]:
    if isinstance(against, Fit):
        of_rows = partial(predict, against, which="mx")
        yield from (each[:2] for each in hazards(against, lives, by, of_rows, False, notes))
        return
    against.check(spells.names_of(lives))
    names = [*by, *against.keys, "age"]
    for name in (name for name in against.keys if name in lives):
        lives.refuse(
            np.asarray(pd.isna(lives[name])),
            f"{name!r} is missing",
            "Fill it in, or leave out those rows.",
        )
    for some in spells.in_batches(spells.only(lives, names), names):
        yield some, against.rates(some.columns) * some["exposure"]


def _of_cells(
    cells: Cells, against: Fit | Standard, by: list[str], notes: list[str]
) -> Iterator[tuple[Cells, Array]]:
    if not cells.has_counts:
        raise DataError(
            "Actual deaths need 'deaths' and 'exposure', and the data have "
            f"{listing(cells.columns)}. To compare rates, use mortality_ratio()."
        )
    refuse_totals(cells)
    cells = with_time(cells, ["year", "cohort"])
    cells = cells.without(
        np.isnan(cells["deaths"] + cells["exposure"]), "with missing deaths or exposure"
    )
    notes += cells.notes
    if isinstance(against, Fit):
        names = [*covariates_of(cells.columns), "age", "width"]
        rows = pd.DataFrame({name: cells[name] for name in names}, cells.labels[cells.rows])
        predicted = predict(against, rows, "qx" if cells.initial else "mx")[0]
        notes += predicted.attrs["notes"]
        rates = predicted.to_numpy()
    else:
        against.check(cells.columns)
        rates = against.rates(cells.columns)
        if cells.initial:
            rates = np.where(
                np.isinf(cells.width), 1, -np.expm1(-hazard_from_mx(cells.age, cells.width, rates))
            )
    yield cells, rates * cells["exposure"]
