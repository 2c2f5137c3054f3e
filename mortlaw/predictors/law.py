"""A law with effects, bound to the cells that it is fitted on."""

from dataclasses import replace
from typing import Any

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells, Columns, combine_codes, describe
from mortlaw.errors import DataError
from mortlaw.formula import spec
from mortlaw.laws.algebra import Mixture, walk
from mortlaw.laws.composite import compose
from mortlaw.laws.dual import join, pick, value_of
from mortlaw.predictors.factors import PINNED_YEAR
from mortlaw.predictors.intervals import Intervals
from mortlaw.predictors.law_rates import Curve, Grid, LawRates
from mortlaw.predictors.parameters import ParameterMap
from mortlaw.predictors.profiles import Profiles
from mortlaw.predictors.schedule import LawSchedule


def distinct_rows(columns: Columns, names: list[str], size: int) -> tuple[Columns, Array, int]:
    """Return some columns' distinct rows in order, each row's place there, and their count."""
    if not names:
        return {}, np.zeros(size, int), 1
    codes = combine_codes((columns[name] for name in names), size)
    _, first, profile = np.unique(codes, return_index=True, return_inverse=True)
    return {name: columns[name][first] for name in names}, profile, len(first)


def single_years(first: float, omega: float) -> tuple[Array, Array]:
    """Return the starts and widths of the years of age from `first` up to `omega`."""
    if not first < omega:
        raise DataError(f"Age {first:g} is not below the limiting age, {omega:g}. Raise omega=.")
    age = np.arange(first, omega)
    return age, np.minimum(omega - age, 1)


def schedule_of(
    curve: Curve, age: Array, width: Array, omega: float, points: int = 8
) -> LawSchedule:
    """Integrate a curve that has one profile for all the intervals, or one for each."""
    shape = (1, -1) if curve.values.shape[1] == 1 else (-1, 1)
    intervals = Intervals(age.reshape(shape), width.reshape(shape), "years", points=points)
    parts = []
    with np.errstate(all="ignore"):  # the caller refuses what is not valid
        for first in range(0, len(curve.values), 200):
            log_sf = replace(curve, values=curve.values[first : first + 200]).log_sf(
                intervals.nodes, intervals.start
            )
            parts.append((intervals.hazard(log_sf), intervals.rates(log_sf)))
    hazard, years = (
        np.concatenate(each).reshape(-1, len(age)) for each in zip(*parts, strict=True)
    )
    return LawSchedule(age, width, np.maximum(hazard, 0), np.clip(years, 1e-300, width), omega)


class LawPredictor:
    """Everything about a law's formula that depends on the data but not on the mortality in it.

    Attributes
    ----------
    columns : list of str
        The covariates that a prediction needs.
    on_cells : LawRates
        What the optimiser works on.
    """

    def __init__(
        self,
        formula: spec.Formula,
        cells: Cells,
        quantity: str,
        omega: float,
        two_stage: bool = False,
    ) -> None:
        assert not isinstance(formula.model, spec.Predictor)
        self.omega, self.first_age = omega, float(cells.age.min())
        self.law = compose(formula.model, self.first_age)
        #: For each mixture, the slots of weights that are rescaled to sum to 1 after the fact.
        self.rescaled: list[list[int]] = []
        if two_stage:
            self.rescaled = [list(n.weights) for n in walk(self.law.root) if isinstance(n, Mixture)]
            self.law = self.law.with_loose_weights()
        if self.law.origin > self.first_age:
            raise DataError(
                f"The law starts at age {self.law.origin:g} and the data at {self.first_age:g}. "
                "Lower origin=, or raise ages=."
            )
        tables = cells.keys if self.law.on_observed_survival else ()
        self.columns = sorted({*formula.columns, *tables}, key=lambda name: (name == "year", name))
        self.profiles, profile, size = distinct_rows(cells.columns, self.columns, len(cells))
        fitted = {name: cells[name] for name in self.columns}
        self.parameters = ParameterMap(formula, self.law, fitted, self.profiles, size, two_stage)
        self.names, self.kinds = self.parameters.names, self.parameters.kinds
        self.report, self.internal = self.parameters.report, self.parameters.internal
        self.notes = self.parameters.notes
        self.on_cells = LawRates(
            self.law,
            self.parameters.at(self.profiles, size),
            self.parameters.anchors,
            self.parameters.rank,
            profile,
            cells.age,
            self.finite(cells.age, cells.width),
            quantity,
            self._observed(cells, profile, size) if self.law.on_observed_survival else None,
        )

    def finite(self, age: Array, width: Array) -> Array:
        """Return widths with open groups stopped at the limiting age."""
        return np.where(np.isinf(width), np.where(age < self.omega, self.omega - age, 1), width)

    def where(self, profile: int) -> str:
        """Describe a fitted profile, as "sex=male, year=1980"."""
        return describe({name: values[profile] for name, values in self.profiles.items()})

    def _observed(self, cells: Cells, profile: Array, size: int) -> Array:
        """Return each table's cumulative hazard at whole years from the origin."""
        hazard = np.full((size, int(cells.age.max() - self.law.origin) + 2), np.nan)
        yearly = -np.log1p(-cells.probability())
        for _, rows in cells.tables():
            count = rows.stop - rows.start
            expected = self.law.origin + np.arange(count)
            cells.take(rows).refuse(
                (cells.age[rows] != expected) | (cells.width[rows] != 1),
                "survival=observed needs single ages from the origin on, and meets a gap or group",
                "Fill it, or use the solved form, plain 'reliability'.",
            )
            hazard[profile[rows.start], : count + 1] = np.append(0, np.cumsum(yearly[rows]))
        return hazard

    def _profiles_of(self, columns: Columns, size: int) -> tuple[Profiles, Array | None, Array]:
        names = self.columns + [PINNED_YEAR] * (PINNED_YEAR in columns)
        rows, profile, count = distinct_rows(columns, names, size)
        observed = self.on_cells.observed
        if observed is not None:
            known = {self.where(index): index for index in range(len(observed))}
            keys = [describe({n: v[index] for n, v in rows.items()}) for index in range(count)]
            if unseen := [key for key in keys if key not in known]:
                raise DataError(f"survival=observed knows only the fitted tables, not {unseen[0]}.")
            observed = observed[[known[key] for key in keys]]
        return self.parameters.at(rows, count), observed, profile

    def curve(self, theta: Array, columns: Columns, size: int) -> tuple[Curve, Array]:
        """Return the law for each distinct row of covariates, and each row's place among them."""
        profiles, observed, profile = self._profiles_of(columns, size)
        values = profiles.values(theta)[0]
        for weights in self.rescaled:
            values[..., weights] /= values[..., weights].sum(axis=-1, keepdims=True)
        return Curve(self.law, values, observed), profile

    @property
    def needs(self) -> list[str]:
        """The columns that a prediction needs."""
        return self.columns

    def stepped(self, name: str) -> list[int]:
        """Return the slots that have a separate value for each level of a column."""
        return [
            slot
            for slot, layout in self.parameters.layouts.items()
            if any(
                v and v.name == name and v.levels
                for v in (layout.free, *layout.design.variables.values())
            )
        ]

    def table_ages(self) -> tuple[Array, Array]:
        """Return the intervals of a life table: single years up to the limiting age."""
        return single_years(self.first_age, self.omega)

    def schedule(
        self, theta: Array, columns: Columns, shift: Array | float = 0.0, points: int = 8
    ) -> LawSchedule:
        """Return the integrals over consecutive intervals; `shift` moves each row's link values."""
        age, width = columns["age"], columns["width"]
        profiles, observed, profile = self._profiles_of(columns, len(age))
        if len(profiles) > 1:
            profiles = profiles.take(profile, np.arange(theta.shape[1]))
            observed = None if observed is None else observed[profile]
        with np.errstate(all="ignore"):  # the caller refuses what is not valid
            curve = Curve(self.law, profiles.values(theta, shift=shift)[0], observed)
        return schedule_of(curve, age, width, self.omega, points)

    def predict(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Array | None]:
        """Return a quantity for each row (last axis), and its derivatives for a batch of one."""
        age, width = columns["age"], columns["width"]
        profiles, observed, profile = self._profiles_of(columns, len(age))
        span = self.finite(age, width) if which in ("qx", "mx", "dx") else np.ones(len(age))
        layout = {
            "quantity": which if which in ("mx", "dx") else "qx",
            "first_age": self.law.origin,
        }
        grid = Grid.of(profiles, observed, profile, age, span, **layout)
        values, slopes = grid.profiles.values(theta, derivatives)
        curve = Curve(self.law, values, grid.observed, derivatives)

        starts = np.zeros((len(grid.intervals.nodes), grid.shape[1]))
        starts[grid.row % len(starts), grid.column] = age
        if which == "mu":
            result = curve.hazard(starts)
        elif which == "ex":
            result = self._expectancy(curve, starts)
        else:
            result = self._survival(curve, starts) if which == "sx" else curve.rates(grid.intervals)
        value = grid.gather(value_of(result))
        jacobian = None if slopes is None else grid.jacobian(result, slopes)
        if which in ("qx", "dx") and (is_open := np.isinf(width)).any():
            # Everyone in an open group dies in it.
            alive, slope = (
                self.predict(theta, columns, "sx", derivatives) if which == "dx" else (1, 0)
            )
            value = np.where(is_open, alive, value)
            if jacobian is not None and slope is not None:
                jacobian = np.where(is_open[:, None], slope, jacobian)
        return np.where(age < self.law.origin, np.nan, value), jacobian

    def _survival(self, curve: Curve, age: Array) -> Any:
        log_sf = curve.log_sf(np.hstack([age, 0 * age[:, :1] + self.law.origin]), self.law.origin)
        return np.exp(log_sf[..., :-1] - log_sf[..., -1:])

    def _expectancy(self, curve: Curve, age: Array) -> Any:
        """Sum the years lived backwards from the limiting age, so that nothing underflows."""
        edges = np.union1d(np.append(age, self.omega), np.arange(np.ceil(age.min()), self.omega))
        parts = edges[None, :-1], np.diff(edges)[None]
        years = curve.rates(Intervals(*parts, "years", points=10))
        alive = 1 - curve.rates(Intervals(*parts, "qx"))
        remaining = [0 * years[..., -1:]]
        for at in reversed(range(len(edges) - 1)):
            remaining.append(years[..., at : at + 1] + alive[..., at : at + 1] * remaining[-1])
        return pick(join(remaining[::-1]), np.searchsorted(edges, age))
