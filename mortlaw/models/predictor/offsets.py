"""The part of a predictor that has no coefficient: its `offset()` terms, and a standard table."""

from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, distinct_intervals
from mortlaw.data.cells import Cells
from mortlaw.design.contrasts import Offset
from mortlaw.formula import spec
from mortlaw.models.predictor.mean import NO_RATE, to_link
from mortlaw.tables.actuarial.standard import Standard


@dataclass(frozen=True, eq=False)
class PredictorOffset:
    """The sum of a formula's offsets and of the standard table's rate, on the link scale."""

    link: str
    terms: Offset
    standard: Standard | None

    @classmethod
    def from_formula(
        cls, formula: spec.Formula, fitted: Columns, standard: Standard | None
    ) -> "PredictorOffset":
        """Collect the offsets of the predictor and of its hazard, and refuse any others."""
        predictor = formula.model
        assert isinstance(predictor, spec.Predictor)
        terms, misplaced = list(predictor.terms.offsets), list(formula.effects.offsets)
        for clause in formula.clauses:
            if all(target.name == "hazard" for target in clause.targets):
                terms += clause.effects.offsets
            else:
                misplaced += clause.effects.offsets
        for offset in misplaced:
            raise offset.place.error(
                "An offset cannot act on coefficients. Write it in the predictor, or on the hazard "
                "as in '; hazard ~ offset(x)'."
            )
        return cls(predictor.link, Offset(terms, fitted), standard)

    def equation_terms(self) -> list[str]:
        """Return the offset's terms as the model's equation shows them."""
        words = []
        if self.standard:
            words.append("log(standard m)" if self.link == "log" else "logit(standard q)")
        if self.terms:
            words.append(str(self.terms))
        return words

    def values(self, columns: Columns) -> Array | float:
        """Return the offset of each row."""
        if self.standard is None:
            return self.terms.values(columns)
        rates = np.maximum(self.standard.rates(columns), NO_RATE)
        return self.terms.values(columns) + to_link(rates, self.link, "mx", columns["width"])

    def standard_years(self, formula: spec.Formula) -> tuple[float, float] | None:
        """Return the standard's first and last year, if time enters the model only through it."""
        standard = self.standard
        if not standard or "year" not in standard.keys or "year" in formula.columns:
            return None
        years = np.asarray(standard.columns["year"], float)
        return years.min(), (years + standard.columns.get("year_width", 1) - 1).max()

    def extend_intervals(
        self, cells: Cells, quantity: str, intervals: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """Return a model's age intervals (by default the cells'), and then the standard's."""
        assert self.standard
        ages, widths = intervals or distinct_intervals(cells.age, cells.width)[:2]
        if (widths == 1).all():  # a small study of lives may leave gaps
            ages = np.arange(ages[0], ages[-1] + 1)
            widths = np.ones(len(ages))
        end = ages[-1] + widths[-1]
        if end < np.inf:
            later_ages, later_widths = self.standard.intervals(end)
            ages, widths = np.append(ages, later_ages), np.append(widths, later_widths)
        # An open group has a q of 1, so only a model of its central rate can describe it.
        kept = np.isfinite(widths) | (quantity == "mx" and self.link == "log")
        return ages[kept], widths[kept]

    def check_deaths(self, cells: Cells, has_deaths: Array) -> None:
        """Refuse deaths in cells where the standard's rate is 0."""
        if self.standard:
            cells.raise_where(
                has_deaths & (self.standard.rates(cells.columns) == 0),
                "The standard table's rate is 0, so no multiple of it can explain the deaths",
                "Smooth the standard with graduate(standard), or leave out those ages with ages=.",
            )
