"""Turn individual lives into cells that a model can fit: spells of exposure, or a table.

A life's log-likelihood is ln mu at its death, if it dies, less its cumulative hazard. That equals
the Poisson log-likelihood of its spells of exposure, which have no deaths, and of a very short
spell that holds the death. So lives are fitted by the same code as counts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mortlaw.data import spells, weighting
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.selection import clip_cohorts, with_year_or_cohort
from mortlaw.errors import DataError, MortlawError, counted, listing
from mortlaw.estimation.losses import EXACT, LOSSES, poisson_as_observed
from mortlaw.estimation.response import Requirements, Response, choose_loss, make_response
from mortlaw.estimation.specification import Options
from mortlaw.notes import Note

#: The exposure of the spell that holds a death: negligible, but not 0, so that it has a rate.
_EXPOSURE_AT_DEATH = 1e-8
#: The losses whose scores are sums over the lives, as errors that are robust by life need.
LOSSES_BY_LIFE = (None, EXACT, "poisson", "binomial")


def usable_lives(lives: Cells) -> Cells:
    """Return the lives that count, with their likelihood weights. Each row is its own table."""
    if WEIGHTS in lives:
        lives = lives.drop_with_note(lives[WEIGHTS] == 0, "with weight 0")
    lives = lives.drop_with_note(weighting.amounts(lives) == 0, "with amount 0")
    if not lives["deaths"].any():
        message = (
            "None of the selected lives dies, so there is nothing to fit. Check the column of "
            "deaths, and any ages= or years=."
        )
        raise DataError(" ".join([message, *lives.notes]))
    return weighting.with_likelihood_weights(replace(lives, table=np.arange(len(lives))))


def make_response_of_lives(
    lives: Cells, requirements: Requirements, options: Options
) -> tuple[Cells, Response]:
    """Return the cells that stand for some lives, and their response.

    The cells are spells if the model can fit those and the loss is the likelihood of lives.
    Otherwise the lives are summed into a table.
    """
    if weighting.has_amounts(lives) and options.loss not in LOSSES_BY_LIFE:
        raise MortlawError(
            f"loss={options.loss!r} estimates the variance of the cells of a table, which does not "
            "allow for the amounts of the lives in them. With amount=, leave out loss=."
        )
    individual_likelihood = options.loss in (None, EXACT)
    as_spells = individual_likelihood and requirements.spells
    if as_spells and options.clip:
        raise MortlawError(
            "clip= applies to a table, and this model fits individual lives. Leave out clip=, and "
            "select the lives by their year of birth."
        )
    names = _splitting_variables(lives, requirements, options)
    if as_spells:
        return _spells_and_response(lives, names)
    cells = clip_cohorts(with_year_or_cohort(_tabulate(lives, names), names), options.clip)
    if individual_likelihood:
        return cells, response_of_tabulated_lives(cells)
    return make_response(cells, choose_loss(options.loss, cells, requirements), requirements)


def response_of_tabulated_lives(cells: Cells) -> Response:
    """Return the response of a table that was made from lives, under the likelihood of lives."""
    exposure = cells["exposure"]
    return Response(LOSSES[EXACT], "mx", cells["deaths"] / exposure, exposure, np.ones(len(cells)))


def _splitting_variables(lives: Cells, requirements: Requirements, options: Options) -> list[str]:
    """Return the covariates and time scales that must be constant within each cell."""
    available = spells.grouping_names(lives)
    names = [*requirements.columns, *(resolve_column(name, available) for name in options.by)]
    if options.clip:
        names.append("cohort")
    spells.check_names(lives, names)
    return list(dict.fromkeys(names))


def _spells_and_response(lives: Cells, names: list[str]) -> tuple[Cells, Response]:
    """Split lives into spells in which `names` are constant, and return them with the response."""
    cells = spells.with_death_cells(
        spells.split_spells(spells.keep_covariates(lives, names), names)
    )
    exposure = np.where(cells["deaths"] > 0, _EXPOSURE_AT_DEATH, cells["exposure"])
    precision = cells.columns.get(WEIGHTS, np.ones(len(cells)))
    loss = replace(LOSSES[EXACT], deviance=poisson_as_observed)
    return cells, Response(loss, "mx", cells["deaths"] / exposure, exposure, precision)


def _tabulate(lives: Cells, names: list[str]) -> Cells:
    """Return the deaths and exposure of lives by age and `names`, with a note that says so."""
    cells = spells.tabulate(lives, names)
    text = (
        f"The {weighting.count_lives(lives):,.0f} lives were tabulated by "
        f"{listing([*cells.keys, 'age'])} into {counted(len(cells), 'cell')}. The fit treats the "
        "death rate as constant within each cell. Nothing needs to be done."
    )
    return cells.with_notes(Note("lives_tabulated", text))


class LifeShares(NamedTuple):
    """What each life adds to the weighted deaths and exposure of each cell of a table.

    Both matrices have a row for each life in `weighting.life_numbers`, and a column for each cell.
    """

    deaths: csr_array
    exposure: csr_array


def life_shares(lives: Cells, cells: Cells, initial: bool) -> LifeShares:
    """Return each life's share of the cells that were tabulated from the lives.

    The exposure is central, or with `initial` it includes half a year for each death. Time in a
    cell that was left out of `cells` is not counted.
    """
    names = [*cells.keys, "age"]
    known_cells = pd.MultiIndex.from_arrays([cells[name] for name in names])
    life_of_row = weighting.life_numbers(lives)
    numbered = replace(spells.keep_covariates(lives, names), table=life_of_row)
    parts = []
    for batch in spells.split_in_batches(numbered, names):
        cell = known_cells.get_indexer(pd.MultiIndex.from_arrays([batch[name] for name in names]))
        weight = batch.columns.get(WEIGHTS, 1.0)
        exposure = batch["exposure"] + initial * batch["deaths"] / 2
        columns = batch.table, cell, weight * batch["deaths"], weight * exposure
        parts.append([values[cell >= 0] for values in columns])
    life, cell, deaths, exposure = map(np.concatenate, zip(*parts, strict=True))
    shape, died = (life_of_row.max() + 1, len(cells)), deaths > 0
    return LifeShares(
        deaths=csr_array((deaths[died], (life[died], cell[died])), shape=shape),
        exposure=csr_array((exposure, (life, cell)), shape=shape),
    )
