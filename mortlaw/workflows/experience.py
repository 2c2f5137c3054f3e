"""An actuarial experience study: exposures from member records, and actual over expected deaths."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortlaw._typing import Array, Data, Span
from mortlaw.api.keywords import Keywords
from mortlaw.api.results import MortalityResults, fit_from_result
from mortlaw.data import spells, weighting
from mortlaw.data.arrays import WEIGHTS, Vector, covariate_names, frame_to_columns
from mortlaw.data.cells import Cells
from mortlaw.data.counting import describe_lives
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.selection import Weights, numeric_column, refuse_totals, with_year_or_cohort
from mortlaw.data.study import StudyPeriod, with_note_on_issue
from mortlaw.errors import DataError, check_alpha, listing, suggestion
from mortlaw.estimation.fit import Fit
from mortlaw.inference.lives import spell_hazards
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.prediction import predict
from mortlaw.notes import Note, code_of, without_codes
from mortlaw.reporting.table import Table
from mortlaw.tables.actuarial.durations import (
    DURATIONS_FROM_ZERO,
    has_duration_zero,
    refuse_unnamed_issue,
)
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.columns import SQUARED_AMOUNTS
from mortlaw.tables.rates.conventions import cum_hazard_from_mx
from mortlaw.workflows.experience_table import ActualExpected, study_table

#: What a study is divided by: the name of a column, a value for each row, or a list of those.
By: TypeAlias = str | pd.Series | pd.Categorical | Sequence[str | pd.Series | pd.Categorical] | None

#: The columns of each result that do not come from `by`.
_EXPOSURES_COLUMNS = ("year", "age", "width", "deaths", "exposure", SQUARED_AMOUNTS)
_RATIO_COLUMNS = ("actual", "expected", "ratio", "ci_lower", "ci_upper")
#: The codes of the notes on a fit's standard that also apply to other data.
_STANDARD_CODES = ("age_basis",)

_NO_EXPECTED_DEATHS = Note(
    "no_expected_deaths", "Some rows have no expected deaths, so their ratio is not defined."
)
_FITTED_RATES_AS_KNOWN = Note(
    "fitted_rates_treated_as_known",
    "The intervals treat the fitted rates as known. If the model was fitted to these same data, "
    "the ratios are closer to 1 than the intervals suggest.",
)
_AMOUNTS_WITHOUT_SQUARES = Note(
    "amounts_without_intervals",
    "There are no intervals, because the table is weighted by amounts and has lost its column "
    f"{SQUARED_AMOUNTS!r}. Keep that column, and add it up wherever you add up the exposure.",
)
_INTERVALS_FROM_SQUARES = Note(
    "intervals_by_amounts",
    f"The table is weighted by amounts. The intervals use its column {SQUARED_AMOUNTS!r}, so they "
    "are those of the individual lives. If you divide the deaths and exposure by a number, divide "
    "that column by its square.",
)


def exposures(
    lives: Data,
    by: By = None,
    ages: Span | None = None,
    years: Span | None = None,
    amount: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    study: StudyPeriod | None = None,
    issue: str | None = None,
    id: str | None = None,
    weights: Weights = None,
) -> Table:
    """Tabulate individual lives into deaths and central exposure by single year of age.

    Lives that have dates are also tabulated by calendar year. A death is counted in the year of age
    in which the exposure ends, so a death on the 70th birthday is counted at age 69.

    Parameters
    ----------
    lives : DataFrame or path
        One row for each life, with `died`, and either the ages `entry` and `exit` or the dates
        `birth`, `start` and `end`.
    by : str, Series or a list of them, optional
        Further columns to tabulate by. "duration" is the number of completed years since `issue`,
        or else since entry. A Series, such as bands from `pd.cut`, has a value for each row.
    ages, years : pair, optional
        The first and last age, and calendar year, to count. Both ends are included.
    amount : str, optional
        A column, such as the pension, by which both deaths and exposure are weighted.
    columns : dict, optional
        A mapping from the data's column names to mortlaw's, such as `{"status": "died"}`.
    study : pair, optional
        The first and last day of the study, as dates or decimal years; either may be None. Only the
        time between them counts. A later death is censored, and so is a life still in force.
    issue : str, optional
        The column of dates or ages from which the lives' duration counts. The default is entry.
    id : str, optional
        A column whose value is shared by the rows of one life, whose duration runs on through them.
    weights : str or array-like, optional
        The number of equal lives that each row stands for. For sums of money, use `amount`.

    Returns
    -------
    Table
        A frame with the columns in `by`, `year` if there are dates, `age`, `width`, `deaths` and
        `exposure`. There is a row for each combination that has any exposure, and a note says what
        was counted. With `amount`, a last column `squared_amounts` holds the exposure weighted by
        the square of the amount, from which `actual_expected` computes its intervals.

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
    keywords = Keywords.from_keywords(
        ages=ages, years=years, columns=columns, study=study, issue=issue, id=id, weights=weights
    )
    cells = keywords.cells(lives)
    if not cells.lives:
        raise DataError(
            "These data are a table already, so there is nothing to tabulate. exposures() takes "
            "individual lives, which have the columns 'died', and 'exit' or 'end'."
        )
    cells, headings = _study_cells(cells, by, amount, _EXPOSURES_COLUMNS)
    keys = [*headings, "year"] if "year" in spells.grouping_names(cells) else list(headings)

    def tabulate(power: int) -> Cells:
        """Return the table in which each life is weighted by a power of its amount."""
        weight = weighting.frequencies(cells) * weighting.amounts(cells) ** power
        return spells.tabulate(cells.assign(**{WEIGHTS: weight}), keys)

    table = with_year_or_cohort(tabulate(1), headings)
    names = [*dict.fromkeys([*keys, "age"]), "width", "deaths", "exposure"]
    frame = table.to_frame()[names].astype({"age": int, "width": int}).rename(columns=headings)
    notes = [_count_note(cells), *table.notes]
    if issue is not None and "duration" in keys and not has_duration_zero(table.columns):
        notes.append(DURATIONS_FROM_ZERO)
    if amount is not None:
        frame[SQUARED_AMOUNTS] = tabulate(2)["exposure"]
        text = (
            f"Deaths and exposure are weighted by {amount}, so they are not counts. Rates from "
            "this table are right, and so are the intervals of actual_expected(), which uses the "
            f"column {SQUARED_AMOUNTS!r}. Other standard errors and tests are not: for those, fit "
            f"the individual lives with amount={amount!r}."
        )
        notes.append(Note("amounts_are_not_counts", text))
    elif not (frame["deaths"] % 1).any():
        frame = frame.astype({"deaths": int})
    return Table.of(frame, list(dict.fromkeys(notes)))


def actual_expected(
    data: Data,
    standard: Data | LifeTable | MortalityResults,
    by: By = None,
    amount: str | None = None,
    *,
    ages: Span | None = None,
    years: Span | None = None,
    alpha: float = 0.05,
    exposure_type: str = "central",
    columns: Mapping[str, str] | None = None,
    study: StudyPeriod | None = None,
    issue: str | None = None,
    id: str | None = None,
    weights: Weights = None,
) -> ActualExpected:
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
        matched to its own rates. A select table is matched by the years since selection, and its
        ultimate rates apply after its select period.
    by : str, Series or a list of them, optional
        Give a row for each value of these columns. Lives also have "age", "duration" and, if they
        have dates, "year". A Series, such as bands from `pd.cut`, has a value for each row of the
        data. The default is a single row.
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
    study : pair, optional
        The first and last day of the study, as dates or decimal years; either may be None. Only the
        time between them counts. A later death is censored, and so is a life still in force.
    issue : str, optional
        The column of dates or ages from which the lives' duration counts. The default is entry.
        Against a fit that uses duration, the default is the fit's own `issue` or `id`.
    id : str, optional
        A column whose value is shared by the rows of one life, whose duration runs on through them.
    weights : str or array-like, optional
        The number of equal lives that each row stands for. For sums of money, use `amount`. In
        a table they are precision weights, which multiply both the actual and the expected deaths.

    Returns
    -------
    ActualExpected
        A frame with the columns in `by`, `actual`, `expected`, `ratio`, and the ratio's `ci_lower`
        and `ci_upper`. Its `plot()` draws the ratios with their intervals.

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
    is_fit = isinstance(standard, MortalityResults)
    keywords = Keywords.from_keywords(
        ages=ages,
        years=years,
        exposure_type=exposure_type,
        columns=columns,
        study=study,
        issue=issue,
        id=id,
        weights=weights,
        standard=None if is_fit else standard,
    )
    cells = keywords.cells(data)
    if isinstance(standard, MortalityResults) and issue is None:
        inherited = _duration_keywords(fit_from_result(standard), cells, id)
        if inherited:
            cells = replace(keywords, selection=keywords.selection | inherited).cells(data)
    cells, headings = _study_cells(cells, by, amount, _RATIO_COLUMNS)
    names = list(headings)
    basis: Fit | Standard
    if isinstance(standard, MortalityResults):
        basis, notes = fit_from_result(standard), list[str]()
    else:
        basis, notes = Standard.from_table(keywords.options.standard or standard).matched_to(cells)
        notes += basis.notes(cells.columns)

    if cells.lives:
        batches = _expected_deaths_of_lives(cells, basis, names, notes)
    else:
        batches = iter([_expected_deaths_of_table(cells, basis, notes)])
    subtotals = pd.concat([_subtotals(batch, expected, names) for batch, expected in batches])
    totals = subtotals.groupby(level=list(range(subtotals.index.nlevels)), observed=True).sum()

    actual, expected, variance = totals.to_numpy().T
    with np.errstate(all="ignore"):  # a row with no expected deaths gets a note below
        claim_size = variance / expected
        n_claims = actual / claim_size
        lower = np.where(actual > 0, gammaincinv(n_claims, alpha / 2), 0) * claim_size / expected
        upper = gammaincinv(n_claims + 1, 1 - alpha / 2) * claim_size / expected
        ratio = actual / expected
    result = totals.drop(columns="variance").assign(ratio=ratio, ci_lower=lower, ci_upper=upper)
    if amount is None and not (actual % 1).any():
        result = result.astype({"actual": int})

    if not expected.all():
        notes.append(_NO_EXPECTED_DEATHS)
    if isinstance(basis, Fit):
        on_data = without_codes(basis.problem.cells.notes, *_STANDARD_CODES)
        notes += [note for note in notes_on_rates(basis) if note not in on_data]
        notes.append(_FITTED_RATES_AS_KNOWN)
    notes = [*cells.notes, *notes]
    if cells.lives:
        notes.insert(0, _count_note(cells))
    elif SQUARED_AMOUNTS in cells:
        notes = [*without_codes(notes, "amounts_are_not_counts"), _INTERVALS_FROM_SQUARES]
    elif "amounts_are_not_counts" in map(code_of, notes):
        result = result.assign(ci_lower=np.nan, ci_upper=np.nan)
        notes = [*without_codes(notes, "amounts_are_not_counts"), _AMOUNTS_WITHOUT_SQUARES]
    if not cells.lives:  # The table may be only a part of the lives that were counted.
        notes = without_codes(notes, "lives_counted")
    result = result.reset_index(drop=not names).rename(columns=headings)
    return study_table(result, list(dict.fromkeys(notes)), tuple(headings.values()), alpha)


def _duration_keywords(fit: Fit, cells: Cells, id: str | None) -> dict[str, str]:
    """Return the `issue=` or `id=` under which the duration of lives counts as it did in a fit."""
    records = fit.problem.options.records
    if not (cells.lives and "duration" in fit.model.needs):
        return {}
    if records.issue:
        if resolve_column(records.issue, cells.columns) not in (*cells.columns, "start", "entry"):
            raise DataError(
                f"The fit counts duration from {records.issue!r}, but the lives have no such "
                "column. Add it, or name their column of issue with issue=."
            )
        return {"issue": records.issue}
    if records.id and id is None and resolve_column(records.id, cells.columns) in cells:
        return {"id": records.id}
    return {}


def _count_note(lives: Cells) -> Note:
    """Return the note that counts the lives, as if their frequencies were written out."""
    return describe_lives(lives, weighting.frequencies(lives))


def _subtotals(cells: Cells, expected_deaths: Array, by: list[str]) -> pd.DataFrame:
    """Return the `actual` and `expected` amounts, and the actual's `variance`, summed by group."""
    amount = weighting.amounts(cells)
    weight = weighting.frequencies(cells) * amount
    claim = amount
    if SQUARED_AMOUNTS in cells and not cells.lives:
        exposure = np.where(cells["exposure"] > 0, cells["exposure"], np.inf)
        claim = amount * numeric_column(cells, SQUARED_AMOUNTS, "An interval") / exposure
    by_row = pd.DataFrame(
        {
            "actual": weight * cells["deaths"],
            "expected": weight * expected_deaths,
            "variance": weight * expected_deaths * claim,
        }
    )
    keys = [pd.Series(cells[name], name=name) for name in by]
    return by_row.groupby(keys or np.zeros(len(by_row)), observed=True).sum()


def _study_cells(
    cells: Cells, by: By, amount: str | None, reserved: Sequence[str]
) -> tuple[Cells, dict[str, str]]:
    """Check `by` and `amount`, and return the cells with a column for each Series and amount.

    The second result maps each name to group by to its heading in the result. A Series keeps its
    own name there, unless that is `reserved` or in use.
    """
    if cells.lives:
        weighting.check_frequencies(cells)
        available = spells.grouping_names(cells)
    else:
        available = [*with_year_or_cohort(cells, ["year", "cohort"]).covariates, "age"]
        _refuse_missing(cells, SQUARED_AMOUNTS)
    is_single = isinstance(by, str | pd.Series | pd.Categorical)
    items = [by] if is_single else [] if by is None else list(by)
    named = [resolve_column(item, available) for item in items if isinstance(item, str)]
    if cells.lives:
        spells.check_names(cells, named)
        cells = with_note_on_issue(cells, named)

    headings: dict[str, str] = {}
    for position, item in enumerate(items):
        if isinstance(item, str):
            name = resolve_column(item, available)
            if name not in available:
                raise DataError(f"The data have no column {name!r}. {suggestion(name, available)}")
            _refuse_missing(cells, name)
            headings[name] = name
            continue
        values = _values_by_row(cells, item)
        own_name = getattr(item, "name", None)
        heading = "group" if own_name is None else str(own_name)
        while heading in (*reserved, *named, *headings.values()):
            heading += "_group"
        # The Series may be named after a column that the study still needs, such as the amount.
        name = f"by[{position}]"
        cells, headings[name] = cells.assign(**{name: values}), heading
    return weighting.with_amounts(cells, amount), headings


def _values_by_row(cells: Cells, given: pd.Series | pd.Categorical) -> Vector:
    """Return each cell's value in a Series, by its index, or in a Categorical, by position."""
    if isinstance(given, pd.Categorical) and len(given) == len(cells.labels):
        given = pd.Series(given, cells.labels)
    if not isinstance(given, pd.Series):
        raise DataError(
            "by= takes names of columns, or Series with a value for each row of the data, as in "
            "by=['sex', pd.cut(data['pension'], 4)]."
        )
    if not given.index.equals(cells.labels):
        if not given.index.is_unique:
            raise DataError(
                "The index of the Series in by= has repeated labels and differs from the index of "
                "the data, so it cannot be matched to rows. Add it to the data as a column."
            )
        given = given.reindex(cells.labels)
    values = frame_to_columns(given.to_frame("values"))["values"][cells.rows]
    cells.raise_where(
        np.asarray(pd.isna(values)),
        "The Series in by= has no value",
        "Give it the index of the data. With pd.cut, make the bands cover every value: the lowest "
        "limit is left out unless you pass include_lowest=True.",
    )
    return values


def _refuse_missing(cells: Cells, name: str) -> None:
    """Raise a `DataError` if the cells have this column, and any of its values is missing."""
    if name in cells:
        is_missing = np.asarray(pd.isna(cells[name]))
        # A value is often blank because the life died, or because it did not.
        remedy = (
            "Fill it in, with the value that the life had when last alive. Leaving out such lives "
            "would bias the rates, if it is missing more often for deaths or for survivors."
            if cells.lives
            else "Fill it in, or leave out those rows."
        )
        cells.raise_where(is_missing, f"{name!r} is missing", remedy)


def _expected_deaths_of_lives(
    lives: Cells, basis: Fit | Standard, by: list[str], notes: list[str]
) -> Iterator[tuple[Cells, Array]]:
    """Yield batches of spells with the expected deaths of each spell, and append to `notes`.

    A life is cut into spells wherever its expected rate, or its group in `by`, changes.
    """
    if isinstance(basis, Fit):
        _check_durations(lives, basis.problem.options.standard)
        notes += with_note_on_issue(lives, basis.model.needs).notes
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


def _check_durations(lives: Cells, standard: Standard | None) -> None:
    """Refuse lives whose durations do not count as those of a fit's select standard do."""
    if not (standard and standard.durations and spells.DURATION_ORIGIN in lives):
        return
    refuse_unnamed_issue(lives)
    if standard.durations[0] == 1:
        raise DataError(
            "The model was fitted to durations that start at 1, but those of lives start at 0, so "
            "its select rates would be a year off. Fit it to "
            "data.assign(duration=data['duration'] - 1)."
        )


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
