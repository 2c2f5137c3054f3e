"""The part of a predictor that has no coefficient: offsets, and a standard table."""

from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, distinct_intervals
from mortlaw.data.cells import Cells
from mortlaw.design.matrix import Offset
from mortlaw.formula import spec
from mortlaw.models.predictor.rates import NO_RATE, to_link
from mortlaw.tables.actuarial.standard import Standard


@dataclass(frozen=True, eq=False)
class Baseline:
    """What the coefficients' terms are added to."""

    link: str
    offset: Offset
    standard: Standard | None

    @classmethod
    def of(cls, formula: spec.Formula, fitted: Columns, standard: Standard | None) -> "Baseline":
        """Gather the offsets of the predictor and of its hazard."""
        model = formula.model
        assert isinstance(model, spec.Predictor)
        terms, stray = list(model.terms.offsets), list(formula.effects.offsets)
        for clause in formula.clauses:
            on_hazard = all(target.name == "hazard" for target in clause.targets)
            (terms if on_hazard else stray).extend(clause.effects.offsets)
        for offset in stray:
            raise offset.place.error(
                "An offset goes in the predictor, or in '; hazard ~ offset(x)'."
            )
        return cls(model.link, Offset(terms, fitted), standard)

    def words(self) -> list[str]:
        """Return its terms in the equation."""
        standard = "log(standard m)" if self.link == "log" else "logit(standard q)"
        return [str(word) for word in (self.standard and standard, self.offset) if word]

    def values(self, columns: Columns) -> Array | float:
        """Return each row's, on the link scale."""
        if self.standard is None:
            return self.offset.values(columns)
        rates = np.maximum(self.standard.rates(columns), NO_RATE)
        return self.offset.values(columns) + to_link(rates, self.link, "mx", columns["width"])

    def years(self, formula: spec.Formula) -> tuple[float, float] | None:
        """Return the standard's first and last year, if time enters by it alone."""
        if (
            not (standard := self.standard)
            or "year" not in standard.keys
            or "year" in formula.columns
        ):
            return None
        years = np.asarray(standard.columns["year"], float)
        return years.min(), (years + standard.columns.get("year_width", 1) - 1).max()

    def intervals(
        self, cells: Cells, quantity: str, own: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return a model's own intervals, by default the cells', and the standard's later ones."""
        assert self.standard
        ages, widths = own or distinct_intervals(cells.age, cells.width)[:2]
        if (widths == 1).all():  # a few lives may leave gaps
            ages = np.arange(ages[0], ages[-1] + 1)
            widths = np.ones(len(ages))
        if (end := ages[-1] + widths[-1]) < np.inf:
            later = self.standard.intervals(end)
            ages, widths = np.append(ages, later[0]), np.append(widths, later[1])
        kept = np.isfinite(widths) | (quantity == "mx" and self.link == "log")  # q is 1 at the end
        return ages[kept], widths[kept]

    def check(self, cells: Cells, dying: Array) -> None:
        """Refuse deaths where the standard has none."""
        if self.standard:
            cells.refuse(
                dying & (self.standard.rates(cells.columns) == 0),
                "No multiple of the standard's rate, which is 0, gives the deaths",
                "Smooth the table with graduate(standard), or narrow ages=.",
            )
