"""The cumulative hazard that a fit gives to individual lives, which is their expected deaths.

Predictions for lives and `actual_expected` both use it. A spell is the part of one life during
which the covariates that change with time, such as year and duration, keep their values.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data import spells
from mortlaw.data.arrays import covariate_names, distinct_rows
from mortlaw.data.cells import Cells
from mortlaw.data.levels import convert_like_fitted
from mortlaw.data.spells import EXIT
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.inference.extrapolation import extrapolation_notes
from mortlaw.inference.protocols import mean_on_spells
from mortlaw.inference.support import Support

#: A function from rows of single ages to their central rates and, if wanted, their Jacobian.
RatePredictor: TypeAlias = Callable[[pd.DataFrame], tuple[pd.Series, Jacobian | None]]


def spell_hazards(
    fit: Fit,
    lives: Cells,
    by: list[str],
    predict_rates: RatePredictor,
    derivatives: bool,
    notes: list[str],
) -> Iterator[tuple[Cells, Array, Array | None]]:
    """Cut lives into spells, and yield them in batches with the cumulative hazard of each spell.

    A model in continuous age is integrated over each spell. For any other model, the force of
    mortality in each year of age is the central rate of that age.

    Parameters
    ----------
    by : list of str
        Further columns, beside those of the model, that must be constant within a spell.
    predict_rates : callable
        Gives the central rates at single ages, if the model is not integrated.
    derivatives : bool
        Whether to compute the Jacobian in `theta`.
    notes : list of str
        The notes on the rates are appended to this list.

    Yields
    ------
    spells : Cells
    cum_hazard : ndarray, shape (spells,)
    jacobian : ndarray, shape (spells, parameters), or None
    """
    support = Support.from_fit(fit)
    lives = _with_fitted_levels(support, lives, by)
    integrated = (
        support.origin is not None
        and not fit.model.from_response
        and support.origin <= lives.age.min()
        and lives[EXIT].max() <= fit.model.closure_age
    )
    needs = list(fit.model.needs)
    # A model that was fitted to a table defines the cohort by year and age, not by date of birth.
    if (
        support.uses_birth_cohort
        and "cohort" not in lives
        and not (integrated and support.cells.lives)
    ):
        needs = [name for name in needs if name != "cohort"] + ["year"]
        integrated = False
    needs = list(dict.fromkeys(needs if integrated else [*needs, "age"]))

    names = [*needs, *by]
    for batch in spells.split_in_batches(spells.keep_covariates(lives, names), names):
        if integrated:
            support.check_estimable(batch.columns)
            notes += extrapolation_notes(support, batch.columns, batch.age, batch[EXIT])
            rates, jacobian = _mean_forces(fit, batch, derivatives)
        else:
            rows, row_of_spell, _ = distinct_rows(batch.columns, needs, len(batch))
            predicted, row_jacobian = predict_rates(pd.DataFrame(rows).assign(width=1.0))
            notes += predicted.attrs["notes"]
            rates = predicted.to_numpy()[row_of_spell]
            jacobian = None if row_jacobian is None else dense(row_jacobian)[row_of_spell]
        exposure = batch["exposure"]
        yield batch, rates * exposure, None if jacobian is None else jacobian * exposure[:, None]


def _with_fitted_levels(support: Support, lives: Cells, by: list[str]) -> Cells:
    """Check that lives have the model's covariates and `by`, and code them as the fit did."""
    covariates = covariate_names(support.needs)
    spells.check_names(lives, [*covariates, *by])
    for name in covariates:
        if name in lives:
            missing = np.asarray(pd.isna(lives[name]))
            lives.raise_where(
                missing,
                f"{name!r} is missing",
                "Fill it in, with the value that the life had when last alive.",
            )
            lives = lives.assign(
                **{name: convert_like_fitted(name, lives[name], support.cells[name])}
            )
    return lives


def _mean_forces(fit: Fit, batch: Cells, derivatives: bool) -> tuple[Array, Array | None]:
    """Return the mean force of mortality in each spell, and its Jacobian if that is wanted."""
    with np.errstate(all="ignore"):  # Rates that are not valid are refused below.
        mean_function = mean_on_spells(fit, batch)
        rates = mean_function.rates(fit.theta[None])[0]
        jacobian = dense(mean_function.jacobian(fit.theta)) if derivatives else None
    batch.raise_where(~(rates >= 0), "The fitted law is not valid", "Leave out those ages.")
    return rates, jacobian
