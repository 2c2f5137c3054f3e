"""From lives to what a family fits: their spells as they are, or a table of them.

A life adds ln mu at its death, less the hazard that it went through. That is Poisson's likelihood
for spells with no deaths, and for a moment with one; so lives need no machinery of their own.
"""

from dataclasses import replace

import numpy as np

from mortlaw.data import spells
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.aliases import our_name
from mortlaw.errors import DataError, MortlawError, counted, listing
from mortlaw.estimation.losses import EXACT, LOSSES, poisson_as_observed
from mortlaw.estimation.response import Requirements, Response
from mortlaw.estimation.specification import Options

#: The exposure of a moment: too short to count, and long enough to have a rate.
_MOMENT = 1e-8


def cut_by(lives: Cells, requirements: Requirements, options: Options) -> list[str]:
    """Return the columns and clocks that a model's cells must keep apart."""
    if options.clip and requirements.spells and options.loss in (None, EXACT):
        raise MortlawError("clip= is for a table. Leave out lives by their year of birth instead.")
    known = spells.names_of(lives)
    clipped = ["cohort"] if options.clip else []
    names = [*requirements.columns, *(our_name(name, known) for name in options.by), *clipped]
    spells.check_names(lives, names)
    return list(dict.fromkeys(names))


def usable(lives: Cells) -> Cells:
    """Leave out the lives of weight 0, and number the others."""
    if WEIGHTS in lives:
        lives = lives.without(lives[WEIGHTS] == 0, "with weight 0")
    if not lives["deaths"].any():
        raise DataError(f"Nobody dies, so there is nothing to fit. {' '.join(lives.notes)}".strip())
    return replace(lives, table=np.arange(len(lives)))


def as_spells(lives: Cells, names: list[str]) -> tuple[Cells, Response]:
    """Return the cells and the target of the exact likelihood."""
    cells = spells.with_moments(spells.cut(spells.only(lives, names), names))
    exposure = np.where(cells["deaths"] > 0, _MOMENT, cells["exposure"])
    precision = cells.columns.get(WEIGHTS, np.ones(len(cells)))
    loss = replace(LOSSES[EXACT], deviance=poisson_as_observed)
    return cells, Response(loss, "mx", cells["deaths"] / exposure, exposure, precision)


def as_table(lives: Cells, names: list[str]) -> Cells:
    """Return the lives' deaths and exposure, with a note."""
    cells = spells.tabulate(lives, names)
    return cells.noting(
        f"The {len(lives):,} lives were tabulated by {listing([*cells.keys, 'age'])} into "
        f"{counted(len(cells), 'cell')}, within each of which the rate is constant."
    )


def response_of_tabulated_lives(cells: Cells) -> Response:
    """Return the target of a table of lives, under their own likelihood."""
    exposure = cells["exposure"]
    return Response(LOSSES[EXACT], "mx", cells["deaths"] / exposure, exposure, np.ones(len(cells)))
