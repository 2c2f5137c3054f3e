"""An actuarial experience study: exposures from member records, and actual over expected deaths."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortlaw._typing import Array, Data, Span
from mortlaw.api.keywords import Keywords
from mortlaw.api.results import MortalityResults, fit_from_result
from mortlaw.data import spells
from mortlaw.data.arrays import WEIGHTS, covariate_names
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.selection import refuse_totals, with_year_or_cohort
from mortlaw.errors import DataError, check_alpha, listing, suggestion
from mortlaw.estimation.fit import Fit
from mortlaw.inference.attrs import with_notes
from mortlaw.inference.lives import spell_hazards
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.prediction import predict
from mortlaw.notes import Note
from mortlaw.reporting.table import Table
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.conventions import cum_hazard_from_mx

_NO_EXPECTED_DEATHS = Note(
    "no_expected_deaths", "Some rows have no expected deaths, so their ratio is not defined."
)
_FITTED_RATES_AS_KNOWN = Note(
    "fitted_rates_treated_as_known",
    "The intervals treat the fitted rates as known. If the model was fitted to these same data, "
    "the ratios are closer to 1 than the intervals suggest.",
)


def exposures(
    lives: Data,
    by: str | Sequence[str] | None = None,
    ages: Span | None = None,
    years: Span | None = None,
    amount: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Tabulate individual lives into deaths and central exposure by single year of age.

    Lives that have dates are also tabulated by calendar year. A death is counted in the year of age
    in which the exposure ends, so a death on the 70th birthday is counted at age 69.

    Parameters
    ----------
    lives : DataFrame or path
        One row for each life, with `died`, and either the ages `entry` and `exit` or the dates
        `birth`, `start` and `end`.
    by : str or sequence of str, optional
        Further columns to tabulate by. "duration" is the number of completed years since entry.
    ages, years : pair, optional
        The first and last age, and calendar year, to count. Both ends are included.
    amount : str, optional
        A column, such as the pension, by which both deaths and exposure are weighted.
    columns : dict, optional
        A mapping from the data's column names to mortlaw's, such as `{"status": "died"}`.

    Returns
    -------
    pandas.DataFrame
        The columns in `by`, `year` if there are dates, `age`, `width`, `deaths` and `exposure`.
        There is a row for each combination that has any exposure.

    Examples
    --------
    >>> import mortlaw as ml
    >>> table = ml.exposures(ml.datasets.load("channing"), ages=(80, 82))
    >>> table.round(1)
       age  width  deaths  exposure
    0   80      1       8     194.2
    1   81      1       7     190.4
    2   82      1      19     177.2
    """
    keywords = Keywords.from_keywords(ages=ages, years=years, columns=columns)
    cells, by = _study_cells(keywords.cells(lives), by, amount)
    if not cells.lives:
        raise DataError(
            "These data are a table already, so there is nothing to tabulate. exposures() takes "
            "individual lives, which have the columns 'died', and 'exit' or 'end'."
        )
    keys = [*by, "year"] if "year" in spells.grouping_names(cells) else by
    table = with_year_or_cohort(spells.tabulate(cells, keys), by)
    names = [*dict.fromkeys([*keys, "age"]), "width", "deaths", "exposure"]
    frame = table.to_frame()[names].astype({"age": int, "width": int})
    if amount is None:
        return with_notes(frame.astype({"deaths": int}), table.notes)
    amounts_note = Note(
        "amounts_are_not_counts",
        f"Deaths and exposure are weighted by {amount}, so they are not counts. Rates from this "
        "table are right, but standard errors and tests are not. For those, fit the individual "
        f"lives with weights={amount!r} and cov_type='HC0'.",
    )
    return with_notes(frame, [*table.notes, amounts_note])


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
    """Compare the actual deaths with those expected under a standard table or a fitted model.

    By lives, the interval is Garwood's exact interval for a Poisson mean. By amounts, it is that
    interval for the number of equal-sized claims that would have the same relative variance. Both
    intervals treat the expected deaths as known.

    Parameters
    ----------
    data : DataFrame or path
        Individual lives, or a table with `deaths` and `exposure`.
    standard : DataFrame, path, LifeTable or MortalityResults
        The expected rates. If they differ by sex, year or another column, each row of the data is
        matched to its own rates.
    by : str or sequence of str, optional
        Give a row for each value of these columns. Lives also have "age", "duration" and, if they
        have dates, "year". The default is a single row.
    amount : str, optional
        A column with each life's amount, such as the pension. In a table, it is the amount of
        every life in the row.
    ages, years : pair, optional
        The first and last age, and calendar year, to count. Both ends are included.
    alpha : float, default 0.05
        The intervals have level 1 - alpha.
    exposure_type : {"central", "initial"}, default "central"
        Whether a table's `exposure` counts person-years, or the lives that enter each interval.
    columns : dict, optional
        A mapping from the data's column names to mortlaw's, such as `{"status": "died"}`.

    Returns
    -------
    Table
        A frame with the columns in `by`, `actual`, `expected`, `ratio`, and the ratio's `ci_lower`
        and `ci_upper`.

    References
    ----------
    Garwood, F. (1936). Fiducial limits for the Poisson distribution. Biometrika 28, 437-442.

    Examples
    --------
    >>> import mortlaw as ml
    >>> lives, standard = ml.datasets.load("channing"), ml.datasets.load("table_a_1983")
    >>> study = ml.actual_expected(lives, standard, by="sex")
    >>> study["actual"].tolist(), study["ratio"].round(2).tolist()
    ([129, 46], [1.27, 1.23])
    """
    check_alpha(alpha)
    keywords = Keywords.from_keywords(
        ages=ages, years=years, exposure_type=exposure_type, columns=columns
    )
    cells, by = _study_cells(keywords.cells(data), by, amount)
    basis = (
        fit_from_result(standard)
        if isinstance(standard, MortalityResults)
        else Standard.from_table(standard)
    )
    notes = basis.notes(cells.columns) if isinstance(basis, Standard) else []

    if cells.lives:
        batches = _expected_deaths_of_lives(cells, basis, by, notes)
    else:
        batches = iter([_expected_deaths_of_table(cells, basis, notes)])
    subtotals = pd.concat([_subtotals(batch, expected, by) for batch, expected in batches])
    totals = subtotals.groupby(level=list(range(subtotals.index.nlevels)), observed=True).sum()

    actual, expected, variance = totals.to_numpy().T
    with np.errstate(all="ignore"):  # a row with no expected deaths gets a note below
        claim_size = variance / expected
        n_claims = actual / claim_size
        lower = np.where(actual > 0, gammaincinv(n_claims, alpha / 2), 0) * claim_size / expected
        upper = gammaincinv(n_claims + 1, 1 - alpha / 2) * claim_size / expected
        ratio = actual / expected
    study = totals.drop(columns="variance").assign(ratio=ratio, ci_lower=lower, ci_upper=upper)
    if amount is None and not (actual % 1).any():
        study = study.astype({"actual": int})

    if not expected.all():
        notes.append(_NO_EXPECTED_DEATHS)
    if isinstance(basis, Fit):
        notes += [note for note in notes_on_rates(basis) if note not in basis.problem.cells.notes]
        notes.append(_FITTED_RATES_AS_KNOWN)
    return Table.of(study.reset_index(drop=not by), list(dict.fromkeys([*cells.notes, *notes])))


def _subtotals(cells: Cells, expected_deaths: Array, by: list[str]) -> pd.DataFrame:
    """Return the `actual` and `expected` amounts, and the actual's `variance`, summed by group."""
    amount = cells.columns.get(WEIGHTS, 1)
    by_row = pd.DataFrame(
        {
            "actual": amount * cells["deaths"],
            "expected": amount * expected_deaths,
            "variance": amount**2 * expected_deaths,
        }
    )
    keys = [pd.Series(cells[name], name=name) for name in by]
    return by_row.groupby(keys or np.zeros(len(by_row)), observed=True).sum()


def _study_cells(
    cells: Cells, by: str | Sequence[str] | None, amount: str | None
) -> tuple[Cells, list[str]]:
    """Check `by` and `amount`. Return the cells with any amounts as weights, and `by` as a list."""
    if cells.lives:
        available = spells.grouping_names(cells)
    else:
        available = [*with_year_or_cohort(cells, ["year", "cohort"]).covariates, "age"]
    names = [by] if isinstance(by, str) else list(by or ())
    names = list(dict.fromkeys(resolve_column(name, available) for name in names))
    if cells.lives:
        spells.check_names(cells, names)
    for name in names if amount is None else [*names, amount]:
        if name not in available:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, available)}")
        _refuse_missing(cells, name)
    if amount is None:
        return cells, names

    # "age" and "duration" of lives are not stored columns, and are not amounts either.
    column = cells.columns.get(amount, np.full(len(cells), np.nan))
    amounts = pd.to_numeric(np.asarray(column), errors="coerce").astype(float)
    is_valid = np.isfinite(amounts) & (amounts >= 0)
    cells.raise_where(
        ~is_valid, f"{amount!r} is negative or not a finite number", "Correct the value."
    )
    return cells.assign(**{WEIGHTS: amounts}), names


def _refuse_missing(cells: Cells, name: str) -> None:
    """Raise a `DataError` if the cells have this column, and any of its values is missing."""
    if name in cells:
        is_missing = np.asarray(pd.isna(cells[name]))
        cells.raise_where(
            is_missing, f"{name!r} is missing", "Fill it in, or leave out those rows."
        )


def _expected_deaths_of_lives(
    lives: Cells, basis: Fit | Standard, by: list[str], notes: list[str]
) -> Iterator[tuple[Cells, Array]]:
    """Yield batches of spells with the expected deaths of each spell, and append to `notes`.

    A life is cut into spells wherever its expected rate, or its group in `by`, changes.
    """
    if isinstance(basis, Fit):
        predict_rates = partial(predict, basis, which="mx")
        for batch, cum_hazard, _ in spell_hazards(basis, lives, by, predict_rates, False, notes):
            yield batch, cum_hazard
        return
    basis.check(spells.grouping_names(lives))
    for name in basis.keys:
        _refuse_missing(lives, name)
    names = [*by, *basis.keys, "age"]
    for batch in spells.split_in_batches(spells.keep_covariates(lives, names), names):
        yield batch, basis.rates(batch.columns) * batch["exposure"]


def _expected_deaths_of_table(
    cells: Cells, basis: Fit | Standard, notes: list[str]
) -> tuple[Cells, Array]:
    """Return a table's usable cells and the expected deaths of each, and append to `notes`."""
    if not cells.has_counts:
        raise DataError(
            "actual_expected() needs the columns 'deaths' and 'exposure', and the data have "
            f"{listing(cells.columns)}. To compare rates, use mortality_ratio()."
        )
    refuse_totals(cells)
    cells = with_year_or_cohort(cells, ["year", "cohort"])
    is_missing = np.isnan(cells["deaths"] + cells["exposure"])
    cells = cells.drop_with_note(is_missing, "with missing deaths or exposure")
    notes += cells.notes
    if isinstance(basis, Fit):
        names = [*covariate_names(cells.columns), "age", "width"]
        rows = pd.DataFrame({name: cells[name] for name in names}, cells.labels[cells.rows])
        predicted = predict(basis, rows, "qx" if cells.initial else "mx")[0]
        notes += predicted.attrs["notes"]
        rates = predicted.to_numpy()
    else:
        basis.check(cells.columns)
        rates = basis.rates(cells.columns)
        if cells.initial:
            qx = -np.expm1(-cum_hazard_from_mx(cells.age, cells.width, rates))
            rates = np.where(np.isinf(cells.width), 1, qx)
    return cells, rates * cells["exposure"]
