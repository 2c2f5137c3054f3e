"""An age-by-year model, bound to the cells that it is fitted on."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells, Columns, plain
from mortlaw.errors import DataError, listing
from mortlaw.formula import spec
from mortlaw.predictors import constraints
from mortlaw.predictors.blocks import Block, make_blocks, multipliers_of
from mortlaw.predictors.constraints import Constraint
from mortlaw.predictors.law import distinct_rows
from mortlaw.predictors.law_rates import distinct_intervals
from mortlaw.predictors.schedule import RateSchedule, quantity_of
from mortlaw.predictors.surface_rates import SurfaceRates, from_link

#: From a block and each row's level to its coefficients there (batch by row).
Lookup = Callable[[Block, Array], Array]
#: A loading is estimated only if this many of its cells, or half as many as any has, have deaths.
_FEWEST_CELLS = 8


class SurfacePredictor:
    """A linear or bilinear predictor of log m or logit q. Its `theta` is what it reports.

    Attributes
    ----------
    constraints : list of Constraint
        The ones that the estimates obey.
    customary : list of Constraint
        The ones that would only identify, in the customary way.
    deathless : ndarray
        The coefficients whose cells hold no death, and so have no finite estimate.
    thin : ndarray
        The coefficients of products that are held, for want of deaths.
    """

    def __init__(
        self, formula: spec.Formula, cells: Cells, quantity: str, omega: float, observed: Array
    ) -> None:
        assert isinstance(formula.model, spec.Predictor)
        self.link, self.preset, self.omega = formula.model.link, formula.model.preset, omega
        self.options = {option.name: option.value for option in formula.model.options}
        self.estimator = str(self.options.get("estimator", "trendless"))
        if self.estimator != "trendless" and (formula.effects.terms or formula.clauses):
            raise formula.model.place.error(
                f"estimator={self.estimator} takes no covariates. Fit each group with fit_many."
            )
        if quantity == "dx":
            raise DataError("A loss on deaths in a life table needs a law. Use a loss on rates.")
        self.columns = list(formula.columns)
        self.first_age = float(cells.age.min())
        self.ages, self.widths, _ = distinct_intervals(cells.age, cells.width)
        self.blocks, self.notes = make_blocks(formula, {n: cells[n] for n in self.columns})
        self._check_layout(cells)
        self.names = [name for block in self.blocks for name in block.names]
        self.kinds = ["real"] * len(self.names)

        rates = SurfaceRates.of(self.blocks, cells.columns, self.link, quantity)
        met = rates.times != 0
        seen, deaths = (
            np.bincount(rates.index[m], minlength=len(self.names))
            for m in (met, met & (observed > 0))
        )
        self.deathless = (seen > 0) & (deaths == 0)
        # With so few deaths a loading runs off to infinity, and takes the product's scale with it.
        loading, index = (
            rates.mask([b for b in self.blocks if b.part and b.part % 2 == odd]) for odd in (1, 0)
        )
        self.thin = (
            loading & (deaths < np.minimum(_FEWEST_CELLS, seen[loading].max(initial=0) / 2))
            | index & self.deathless
        )
        self._note_deathless()
        self.null = constraints.null_space(rates)
        self.customary = constraints.identify(rates, self.null, ~self.deathless, self._preferred())
        self._constrain(rates)

    def _constrain(self, rates: SurfaceRates) -> None:
        self.constraints = self._constraints()
        rows = np.array([each.row for each in self.constraints]).reshape(-1, len(self.names))
        self.on_cells = replace(rates, constraints=rows)

    def without_cohort_trend(self) -> "SurfacePredictor":
        """Return the same model under the constraint of Hunt and Villegas."""
        other = copy(self)
        other.options = self.options | {"cohort_trend": 0}
        other._constrain(self.on_cells)
        return other

    def _preferred(self) -> list[Constraint]:
        return []

    def _constraints(self) -> list[Constraint]:
        counted, chosen = ~self.deathless, self.customary
        if self.estimator == "intrinsic":
            chosen = constraints.intrinsic(self.blocks, self.null, counted)
            chosen += [each for each in self.customary if np.count_nonzero(each.row) == 1]
        if "cohort_trend" in self.options:
            cohorts = [block for block in self.blocks if block.over == "cohort"]
            chosen = chosen + [constraints.moment(block, 1, counted) for block in cohorts]
        for block in self.blocks:
            usual = 1 / len(block.levels) if block.part % 2 and not block.is_effect else 0
            for element in np.flatnonzero(self.thin[block.span]):
                chosen = [
                    *chosen,
                    constraints.pinned(self.names, block.span.start + element, usual),
                ]
        return chosen

    def _note_deathless(self) -> None:
        for block in self.blocks:
            empty = self.deathless[block.span]
            if block.axis and not block.part and empty.any():
                levels = listing(np.array(block.levels, object)[empty])
                where = f" for {block.suffix}" * block.is_effect
                self.notes.append(
                    f"There are no deaths at {block.over} {levels}{where}, so the fitted rate "
                    "there is next to 0. Group the ages, or leave them out."
                )
            if block.part % 2 and self.thin[block.span].any():
                self.notes.append(
                    f"Too few cells have deaths at {block.over} "
                    f"{listing(np.array(block.levels, object)[self.thin[block.span]])} to show a "
                    f"trend, so {block.name} is held at "
                    f"{'0' if block.is_effect else 'its average'} there."
                )
        self.notes = list(dict.fromkeys(self.notes))

    def _check_layout(self, cells: Cells) -> None:
        axes = {block.over for block in self.blocks}
        if not axes & {"year", "cohort"} or "year" not in cells:
            return
        years = np.unique(np.asarray(cells["year"]))
        needed = 3 if "cohort" in axes else 1 + any(block.part for block in self.blocks)
        if len(years) < needed:
            raise DataError(
                f"This model needs at least {needed} years, and the data have {len(years)} "
                f"({listing(map(plain, years))}). Add years, or fit a law such as 'gompertz'."
            )
        if "cohort" not in axes:
            return
        widths = np.unique(self.widths[np.isfinite(self.widths)])
        periods = np.unique(cells["year_width"]) if "year_width" in cells else widths[:1]
        steps = np.diff(years.astype(float))
        if len(widths) > 1 or (periods != widths[0]).any() or (steps % widths[0]).any():
            periods = periods if "year_width" in cells else steps[[steps.argmin()]]
            raise DataError(
                "Cohorts need age groups and periods of one length, but the age groups span "
                f"{listing(map(plain, widths))} years and the periods "
                f"{listing(map(plain, periods))}. Regroup the data (five-year ages by five-year "
                "periods, say), leave out the odd groups with ages= or years=, or split the "
                "groups with ungroup()."
            )
        if np.isinf(self.widths).any():
            self.notes.append("The open age group counts as the cohort of its first age.")

    def report(self, theta: Array) -> tuple[Array, None]:
        """Return the reported parameters; None says that they are `theta` itself."""
        return theta, None

    def internal(self, params: Array) -> Array:
        """Invert `report`."""
        return np.array(params, float)

    def canonical(self, theta: Array) -> Array:
        """Return the coefficients with the same rates under the customary constraints."""
        if self.estimator != "intrinsic":
            return theta
        rows = np.array([each.row for each in self.customary])
        return theta - theta @ (self.null @ np.linalg.solve(rows @ self.null, rows)).T

    def complete(self, columns: Columns) -> Columns:
        """Add the columns that the model derives from the others."""
        return columns

    def lookup(self, theta: Array) -> Lookup:
        """Return the fitted coefficients; unfitted cohorts continue their neighbours' line."""

        def coefficients(block: Block, levels: Array) -> Array:
            assert block.axis
            values = theta[:, block.span]
            if block.over != "cohort":
                return values[:, block.axis.codes(dict.fromkeys(self.columns, levels))]
            known = np.array(block.levels, float)
            after = np.searchsorted(known, levels).clip(1, len(known) - 1)
            before, reach = after - 1, min(10, len(known) - 1)
            after = np.where(levels < known[0], reach, after)
            before = np.where(levels > known[-1], len(known) - 1 - reach, before)
            share = (levels - known[before]) / (known[after] - known[before])
            return values[:, before] * (1 - share) + values[:, after] * share

        return coefficients

    def sides(self, theta: Array, columns: Columns, lookup: Lookup) -> Array:
        """Return the linear part and each side of each product: batch by part by row."""
        size = len(columns["age"])
        sides = [np.zeros((1, size))] * (max(block.part for block in self.blocks) + 1)
        for block, times in zip(
            self.blocks, multipliers_of(self.blocks, columns, size), strict=True
        ):
            if block.over in ("year", "cohort"):
                values = lookup(block, np.asarray(columns[block.over]))
            else:
                values = theta[:, block.span][:, block.axis.codes(columns) if block.axis else [0]]
            sides[block.part] = sides[block.part] + values * times
        return np.stack(np.broadcast_arrays(*sides), axis=1)

    def table_ages(self) -> tuple[Array, Array]:
        """Return the intervals of a life table."""
        gaps = ~np.isclose(np.diff(self.ages), self.widths[:-1])
        if gaps.any():
            raise DataError(
                f"The fitted ages have a gap or an overlap after age {self.ages[gaps.argmax()]:g}, "
                "so they make no life table. Fit unbroken ages."
            )
        return self.ages, self.widths

    def schedule_of(self, eta: Array, columns: Columns) -> RateSchedule:
        """Return the schedules whose predictor is `eta`."""
        mx = from_link(eta, self.link, "mx", columns["width"])[0]
        return RateSchedule(columns["age"], columns["width"], mx, self.omega, self.link == "logit")

    def schedule(self, theta: Array, columns: Columns) -> RateSchedule:
        """Return the rates of consecutive intervals."""
        columns = self.complete(columns)
        sides = self.sides(theta, columns, self.lookup(theta))
        return self.schedule_of(self.on_cells.predictor(sides), columns)

    def predict(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Array | None]:
        """Return a quantity for each row (last axis), and its derivatives for a batch of one."""
        if which in ("qx", "mx", "mu"):
            rates = SurfaceRates.of(self.blocks, self.complete(columns), self.link, which)
            return rates.rates(theta), rates.jacobian(theta[0]) if derivatives else None
        if not derivatives:
            return self._from_tables(theta, columns, which), None
        steps = self.on_cells.steps(theta[0])
        values = self._from_tables(theta + np.vstack([0 * steps, np.diag(steps)]), columns, which)
        return values[:1], ((values[1:] - values[0]) / steps[:, None]).T

    def _from_tables(self, theta: Array, columns: Columns, which: str) -> Array:
        """Return a quantity that needs the whole table of each row's year and group."""
        age, width = self.table_ages()
        place = np.searchsorted(age, columns["age"]).clip(max=len(age) - 1)
        if (unseen := age[place] != columns["age"]).any():
            raise DataError(f"The fit has not seen age = {columns['age'][unseen.argmax()]:g}.")
        names = [name for name in self.needs if name not in ("age", "cohort")]
        names += ["year"] * ("cohort" in self.needs and "year" not in names)
        rows, table, count = distinct_rows(columns, names, len(place))
        result = np.empty((len(theta), len(place)))
        for index in range(count):
            whole = {name: values[np.full(len(age), index)] for name, values in rows.items()}
            whole |= {"age": age, "width": width}
            if "cohort" in self.needs:
                whole["cohort"] = whole["year"] - age
            values = quantity_of(self.schedule(theta, whole), which)
            result[:, table == index] = values[:, place[table == index]]
        return result

    @property
    def needs(self) -> list[str]:
        """The columns that a prediction needs."""
        return self.columns
