"""Judge models on data that they have not seen."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mortlaw._typing import Data, Seed
from mortlaw.data.aliases import our_name
from mortlaw.data.arrays import WEIGHTS, describe
from mortlaw.data.cells import Cells
from mortlaw.data.selection import inclusive, numeric
from mortlaw.errors import (
    DataError,
    FormulaError,
    MortlawError,
    check_alpha,
    check_choice,
    check_count,
    counted,
)
from mortlaw.estimation import LOSSES, Options, Request, make_target
from mortlaw.families import prepare
from mortlaw.families.linearlink.family import LinearLinkFamily
from mortlaw.formula.presets import parse
from mortlaw.inference.notes import threats_to_forecasts
from mortlaw.keywords import Keywords
from mortlaw.model import quiet_fit, result_of
from mortlaw.reporting.table import Table
from mortlaw.results import MortalityResults, fit_of
from mortlaw.tables.conventions import force_of
from mortlaw.tables.schedule import expectancy_at_start

_SCORES = ("ME", "MSE", "RMSE", "MAE", "expectancy_error", "coverage")


def backtest(
    formulas: str | Sequence[str],
    data: Data,
    holdout: int | tuple[float, float] = 10,
    *,
    over: str = "year",
    origins: int = 1,
    log: bool = False,
    observed_expectancy: bool = False,
    alpha: float = 0.05,
    nsim: int = 500,
    seed: Seed = 0,
    **options: Any,
) -> Table:
    """Fit each model without the last years or the highest ages, and score it on those.

    Parameters
    ----------
    formulas : str or sequence of str
    data : DataFrame or path
    holdout : int or pair
        How many of the last years or ages to hold out, or the first and last of them.
    over : {"year", "age"}
    origins : int
        For a rolling origin: repeats the test this many times, each one step earlier.
    log : bool
        Whether errors are in log rates.
    observed_expectancy : bool
        Gives Linear-Link the observed life expectancy of the held-out years, as its paper does.
        That is no true forecast, and its row is labelled.
    alpha, nsim, seed
        The level, paths and seed of the intervals.
    **options
        As for `fit`; `clip` applies only to the models that have cohort effects.

    Returns
    -------
    Table
        A frame with `formula`; `ME`, `MSE`, `RMSE` and `MAE` of predicted less observed rates;
        `expectancy_error`, the mean absolute error in the years lived over the tested ages;
        `coverage`, the share of observed rates inside the intervals, widened for the chance
        variation of deaths; and `cells`.
    """
    formulas = [formulas] if isinstance(formulas, str) else list(formulas)
    check_choice("over", over := our_name(over, ("year", "age")), ("year", "age"))
    check_count("origins", origins)
    check_alpha(alpha)
    keywords = Keywords.of(**options)
    cells, model = keywords.cells(data, *formulas), keywords.options
    splits = _splits(cells, over, holdout, origins)

    rows, notes = [], []
    for formula in formulas:
        given = observed_expectancy and over == "year" and parse(formula).preset == "linearlink"
        label = f"{formula} (given the observed life expectancy)" if given else formula
        row: dict[str, object] = {"formula": label}
        own = model if "cohort" in parse(formula).columns else replace(model, clip=0)
        try:
            scored = []
            for train, test in splits:
                fit = quiet_fit(prepare(formula, train, own), keywords)
                notes += [f"{formula!r}: {note}" for note in threats_to_forecasts(fit)]
                path = _observed_expectancy(formula, cells, own) if given else None
                forecast = {"nsim": nsim, "seed": seed, "expectancy": path}
                scored.append(_score(result_of(fit), test, over, alpha, **forecast))
            row |= _summarise(pd.concat(scored, ignore_index=True), log)
        except MortlawError as error:
            if len(formulas) == 1 or isinstance(error, FormulaError):
                raise
            notes.append(f"{formula!r} failed: {error}")
            row |= dict.fromkeys(_SCORES, np.nan) | {"cells": 0}
        rows.append(row)
    on_q = "qx" in cells and not cells.has_counts
    quantity = "probabilities of death" if on_q else "central rates"
    held = numeric(splits[0][1], over, "backtest")
    earlier = f", and from {counted(origins - 1, 'earlier origin')}" if origins > 1 else ""
    head = (
        f"Errors are predicted less observed {'log ' if log else ''}{quantity} at {over}s "
        f"{held.min():g} to {held.max():g}{earlier}. "
        f"Cells without {'deaths' if log else 'data'} are not scored."
    )
    return Table.of(rows, [head, *dict.fromkeys(notes)])


def _splits(
    cells: Cells, over: str, holdout: int | tuple[float, float], origins: int
) -> list[tuple[Cells, Cells]]:
    values = numeric(cells, over, "backtest")
    levels = np.unique(values)
    if not isinstance(holdout, Iterable):
        check_count("holdout", holdout)
        first, end = len(levels) - holdout, len(levels)
    else:
        low, high = inclusive("holdout", holdout)
        first, end = int(np.searchsorted(levels, low)), int(np.searchsorted(levels, high, "right"))
    if first - origins < 0 or end <= first:
        raise DataError(
            f"holdout={holdout!r} with {counted(origins, 'origin')} leaves nothing to fit or to "
            f"test: the data have {counted(len(levels), over)}, {levels[0]:g} to {levels[-1]:g}. "
            "To hold out ages, pass over='age'."
        )
    ranges = [(levels[first - back], levels[end - 1 - back]) for back in range(origins)]
    masks = [(values < low, (values >= low) & (values <= high)) for low, high in ranges]
    return [(cells.take(train), cells.take(test)) for train, test in masks]


def _observed_expectancy(formula: str, cells: Cells, model: Options) -> dict[float, float]:
    family = prepare(formula, cells, model).family
    assert isinstance(family, LinearLinkFamily)
    return dict(zip(family.periods, family.expectancy, strict=True))


def _score(
    result: MortalityResults, test: Cells, over: str, alpha: float, **forecast: Any
) -> pd.DataFrame:
    """Return the held-out cells with their observed and predicted rates."""
    fit = fit_of(result)
    test = test.take(np.isfinite(test.width)) if np.isinf(test.width).any() else test
    loss = LOSSES["poisson" if test.has_counts else "squared"]
    test, target = make_target(test, loss, Request({}, rate="qx"))
    frame = pd.DataFrame({n: v for n, v in test.columns.items() if n != WEIGHTS})
    if over == "year" and {"year", "cohort"} & set(fit.family.needs):
        ahead = result.forecast(np.unique(frame["year"]), **forecast)
        rates = ahead.summary_frame(target.quantity, alpha)
        keys = list(rates.columns[:-3])
        wanted = frame[keys].astype(rates[keys].dtypes.to_dict())
        predicted = wanted.merge(rates, how="left", on=keys)
        if (unseen := predicted["predicted"].isna()).any():
            raise DataError(
                f"The fitted years do not have {describe(frame[keys][unseen].iloc[0].to_dict())}."
            )
    else:
        predicted = result.get_prediction(frame, target.quantity).summary_frame(alpha)
    centre, lower, upper = predicted[["predicted", "ci_lower", "ci_upper"]].to_numpy().T
    variance = centre / target.exposure + fit.estimate.alpha * centre**2
    noise = special.ndtri(1 - alpha / 2) * np.sqrt(variance) * target.loss.counts
    error = target.observed - centre
    inside = np.abs(error) <= np.hypot(np.where(error > 0, upper, lower) - centre, noise)
    scored = pd.DataFrame({"observed": target.observed, "predicted": centre, "inside": inside})
    scored["expectancy"] = np.nan
    for _, rows in test.tables():
        age, width = test.age[rows], test.width[rows]
        rates = np.array([centre[rows], target.observed[rows]])
        if np.allclose(np.diff(age), width[:-1]):
            mx = force_of(rates, target.quantity, width)
            scored.loc[rows.start, "expectancy"] = np.subtract(*expectancy_at_start(age, width, mx))
    return scored


def _summarise(scored: pd.DataFrame, log: bool) -> dict[str, object]:
    used = scored[scored["observed"] > 0] if log else scored
    predicted, observed = used["predicted"], used["observed"]
    error = np.log(predicted / observed) if log else predicted - observed
    square = (error**2).mean()
    of_rates = error.mean(), square, np.sqrt(square), error.abs().mean()
    values = *of_rates, scored["expectancy"].abs().mean(), scored["inside"].mean()
    return dict(zip(_SCORES, values, strict=True)) | {"cells": len(used)}
