"""The columns of a predictor with smooths: its plain terms, and then each smooth."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.matrix import BARE_YEAR, Design, check_size, unique
from mortlaw.design.smooths import Penalty, SmoothDomain, SmoothTerm, identified, smooths_of
from mortlaw.design.terms import Term
from mortlaw.errors import listing
from mortlaw.formula import spec
from mortlaw.formula.terms import distinct, product_in
from mortlaw.notes import code_of


class Predictor:
    """A sparse basis, and the map from `theta` to its coefficients.

    Parameters
    ----------
    fitted : dict
        The covariates of every fitted row, or of every part of one.
    starts : ndarray
        The first ages of the fitted intervals.
    seen : Seen
        The rows that the smooths span.

    Attributes
    ----------
    turn : ndarray
        From `theta` to the coefficients of `basis`.
    to_reported : ndarray
        From `theta` to the coefficients as they were written.
    """

    def __init__(
        self, formula: spec.Formula, fitted: Columns, starts: Array, seen: SmoothDomain
    ) -> None:
        terms, smooths, self._level = _terms_of(formula)
        # A parameter for each age can only be one for each group of ages.
        self._starts = starts if "C(age)" in (str(f) for term in terms for f in term) else None
        self.design = Design(terms, self._grouped(fitted), formula.place, self._level)
        self._whole = list(smooths_of(smooths, seen))
        plain = self._plain(fitted)
        self.smooths, self._aliases = identified(self._whole, self._grouped(fitted), plain)
        self._kept = np.flatnonzero(self._aliases.kept[: plain.shape[1]])

        ends = len(self._kept) + np.cumsum([0, *(smooth.size for smooth in self.smooths)])
        check_size(ends[-1], formula.place)
        spans = map(slice, ends[:-1].tolist(), ends[1:].tolist())
        placed = list(map(SmoothTerm, unique([s.name for s in self.smooths]), self.smooths, spans))
        self.penalty = Penalty(placed, int(ends[-1]))
        self.plain_names = [self.design.names[at] or "Intercept" for at in self._kept]
        self.names = unique([*self.plain_names, *(n for term in placed for n in term.names)])

        self._steady = _steadying(plain[:, self._kept])
        self.to_reported = linalg.block_diag(self._steady, np.eye(ends[-1] - ends[0]))
        self.reparametrisation = linalg.block_diag(
            np.eye(ends[0]), *(smooth.reparametrisation for smooth in self.smooths)
        )

    def _grouped(self, columns: Columns) -> Columns:
        """Return rows as `C(age)` sees them, at the first age of their group."""
        if self._starts is None:
            return columns
        at = (np.searchsorted(self._starts, columns["age"], "right") - 1).clip(0)
        grouped = columns | {"age": self._starts[at]}
        if "cohort" in columns and columns["cohort"].dtype.kind in "iuf":
            grouped["cohort"] = columns["cohort"] + columns["age"] - grouped["age"]
        return grouped

    def _plain(self, columns: Columns) -> Array:
        matrix = self.design.matrix(self._grouped(columns), len(columns["age"]))
        matrix[:, 0] *= self._level
        return matrix

    def basis(self, columns: Columns) -> sparse.csr_array:
        """Return the plain columns and the B-splines for some rows."""
        plain = sparse.csr_array(self._plain(columns)[:, self._kept] @ self._steady)
        return sparse.hstack([plain, *(each.splines(columns) for each in self.smooths)], "csr")

    def not_estimable(self, columns: Columns) -> Array:
        """Mark the rows that need a column that was left out."""
        plain = (smooth.plain_columns(self._grouped(columns)) for smooth in self._whole)
        return self._aliases.not_estimable(np.hstack([self._plain(columns), *plain]))

    def terms(self) -> list[Term]:
        """Return the plain terms."""
        places = {column: at for at, column in enumerate(self._kept.tolist())}
        found = (
            each.under("" if each.name else "Intercept", places) for each in self.design.grouped()
        )
        return [term for term in found if term.elements]

    def notes(self) -> Iterator[str]:
        """Say which columns were left out, but for the levels that smooths always leave."""
        yield from (note for note in self.design.notes() if code_of(note) != BARE_YEAR.code)
        if lost := [n for at, n in enumerate(self.design.names) if at and at not in self._kept]:
            yield (
                f"The effect of {listing(lost)} is not identified, since the other terms already "
                "cover it in these data. It is left out."
            )
        for smooth in self.smooths:
            if not smooth.plain.any():
                yield (
                    f"{smooth.name} has no linear trend, since the other terms already cover it. "
                    "The rates do not depend on which term has it."
                )


def _terms_of(formula: spec.Formula) -> tuple[list[spec.Term], list[spec.Term], bool]:
    """Return the plain and the smooth terms, the hazard's too, and whether there is a level."""
    model = formula.model
    assert isinstance(model, spec.Predictor)
    if model.preset:
        raise model.place.error(
            f"{model.preset} takes no smooths. Write the predictor out, as in "
            "'log(m) ~ s(age) + s(year) + s(cohort)'."
        )
    for target in (target for clause in formula.clauses for target in clause.targets):
        if target.name != "hazard" or model.link == "logit":
            raise target.place.error("Beside a smooth, write this term in the predictor itself.")
    for side in formula.sides:
        for curve in side.curves("carriere"):
            raise curve.place.error("A Carriere curve moves a law's parameters; use s() here.")
        for product in filter(None, map(product_in, side.terms)):
            raise product.place.error(
                "mult() does not go with smooths. s(age, year) lets each age have its own trend."
            )
    terms = distinct((term for side in formula.sides for term in side.terms), formula.place)
    smooths = distinct((term for side in formula.sides for term in side.smooths), formula.place)
    return terms, smooths, model.terms.intercept


def _steadying(matrix: Array) -> Array:
    """Return the map that makes the full columns orthogonal, such as a year and its square."""
    steady, full = np.eye(matrix.shape[1]), np.flatnonzero(matrix.all(axis=0))
    if len(full):
        root = np.linalg.qr(matrix[:, full] / np.sqrt(len(matrix))).R
        steady[np.ix_(full, full)] = np.linalg.inv(root * np.sign(root.diagonal())[:, None])
    return steady
