"""The unpenalised columns of a model matrix, in blocks: a single coefficient, or a series of them.

A *series* has a coefficient for each level of its axis, as the period effects of `C(year)` do.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import Columns
from mortlaw.data.levels import dtype_kind
from mortlaw.design.contrasts import Design, Interaction, join_name
from mortlaw.design.variables import Variable
from mortlaw.formula import spec

#: The columns whose levels make a series. A term with several of them runs along the first.
AXES = ("year", "cohort", "age")


class Role(Enum):
    """Where a block enters the predictor. In Lee-Carter's a + b k, b is the loading."""

    LINEAR = "linear"
    LOADING = "loading"
    INDEX = "index"


class Multiplier(NamedTuple):
    """One column of an interaction."""

    interaction: Interaction
    column: int

    @property
    def name(self) -> str:
        """The column's name, such as "sex[T.male]"."""
        return self.interaction.names[self.column]


@dataclass(frozen=True, eq=False)
class Block:
    """A single coefficient, or a series with a coefficient for each level of an axis.

    Attributes
    ----------
    elements : ndarray
        The position in `theta` of each level's coefficient, or of the single one. It is -1 where
        the coefficient is fixed at 0, as for a reference level or an aliased column.
    axis : Variable or None
        The factor whose levels index the series; None for a single coefficient.
    multipliers : tuple of Multiplier
        The columns whose product multiplies the coefficients; none gives a column of ones.
    prefix : str
        What comes before the axis in the block's name, such as "mult" or "hazard".
    role : Role
    product : int
        The number of the product that the block is in, from 1; 0 in the linear part.
    is_effect : bool
        Whether it is a covariate's effect on another block, as under `leecarter ~ sex`.
    """

    elements: Array
    axis: Variable | None = None
    multipliers: tuple[Multiplier, ...] = ()
    prefix: str = ""
    role: Role = Role.LINEAR
    product: int = 0
    is_effect: bool = False

    @property
    def side(self) -> int:
        """0 for the linear part; 1 and 2 for the first product's loadings and index; and so on."""
        return 2 * self.product - 1 if self.role is Role.LOADING else 2 * self.product

    @property
    def over(self) -> str:
        """The name of the axis; empty for a single coefficient."""
        return self.axis.name if self.axis else ""

    @property
    def levels(self) -> list[Level]:
        """The levels of the axis."""
        return (self.axis and self.axis.levels) or []

    @property
    def suffix(self) -> str:
        """The names of the multipliers, which come after the axis in the block's name."""
        return join_name(*(multiplier.name for multiplier in self.multipliers))

    @property
    def name(self) -> str:
        """The block's name, such as "mult.year" or "year.center(age)"."""
        return join_name(self.prefix, self.over, self.suffix) or "Intercept"

    def take(self, theta: Array) -> Array:
        """Return the coefficient of each level, along the last axis."""
        return np.where(self.elements >= 0, theta[..., self.elements], 0)


def axis_factor(term: spec.Term, fitted_data: Columns) -> tuple[str, spec.Factor] | None:
    """Return the axis along which a term makes a series, and the factor that names that axis."""
    for axis in AXES:
        for factor in reversed(term):
            if isinstance(factor, spec.TimeCurve):
                names_axis = factor.kind == "free" and factor.column == axis
            else:
                names_axis = str(factor) == f"C({axis})"
            # Cohorts that are labels have no order, and are a factor like any other.
            if names_axis and dtype_kind(fitted_data[axis]) in "iuf":
                return axis, factor
    return None


def design_blocks(design: Design, has_intercept: bool, fitted_data: Columns) -> list[Block]:
    """Return a design's columns as blocks, in which those that run along an axis are series."""
    blocks = [Block(np.array([0]))] if has_intercept else []
    first = len(blocks)
    for interaction in design.interactions:
        blocks += _interaction_blocks(interaction, first, fitted_data)
        first += interaction.width
    return blocks


def _interaction_blocks(
    interaction: Interaction, first: int, fitted_data: Columns
) -> Iterator[Block]:
    """Yield the blocks of an interaction whose columns begin at position `first` of `theta`."""
    elements = first + np.arange(interaction.width)
    by_factor = {coded.variable.factor: coded for coded in interaction.factors}
    found = axis_factor(tuple(by_factor), fitted_data)
    if found is None or len(by_factor[found[1]].variable.levels or ()) < 2:
        for column in range(interaction.width):
            yield Block(elements[[column]], None, (Multiplier(interaction, column),))
        return

    # The axis has indicators, except perhaps for a reference level.
    coded_axis = by_factor[found[1]]
    assert coded_axis.contrasts is not None and coded_axis.variable.levels
    order = np.argsort(coded_axis.variable.levels)
    axis = replace(coded_axis.variable, levels=sorted(coded_axis.variable.levels))
    indicators = coded_axis.contrasts[order]

    others = tuple(coded for coded in interaction.factors if coded is not coded_axis)
    rest = replace(interaction, factors=others)
    grid = elements.reshape([len(coded.suffixes) for coded in interaction.factors])
    grid = np.moveaxis(grid, interaction.factors.index(coded_axis), -1).reshape(rest.width, -1)
    for column, by_indicator in enumerate(grid):
        by_level = np.where(indicators.any(axis=1), by_indicator[indicators.argmax(axis=1)], -1)
        yield Block(by_level, axis, (Multiplier(rest, column),) if others else ())
