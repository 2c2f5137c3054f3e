"""What only one kind of model can answer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import pandas as pd

from mortlaw._typing import Frame, Level
from mortlaw.data.arrays import constant_columns, distinct_groups, distinct_rows, plain
from mortlaw.distribution import MortalityLaw
from mortlaw.errors import MortlawError
from mortlaw.estimation import Family
from mortlaw.families.law.family import LawFamily
from mortlaw.families.linearlink.family import LinearLinkFamily
from mortlaw.families.surface import effects
from mortlaw.families.surface.family import SurfaceFamily
from mortlaw.inference import smooths
from mortlaw.inference.attrs import with_origin
from mortlaw.inference.coverage import extrapolations
from mortlaw.inference.new_rows import rows_of
from mortlaw.inference.notes import on_rates
from mortlaw.inference.scope import Scope
from mortlaw.results.wald import WaldResults

Kind = TypeVar("Kind", bound=Family)


class FamilyResults(WaldResults):
    """A result with the methods of laws and of age-by-year models; each refuses the other kind."""

    def _family(self, kind: type[Kind], refusal: str) -> Kind:
        """Return the family, for a method that only one kind of model has."""
        if not isinstance(self._fit.family, kind):
            raise MortlawError(refusal)
        return self._fit.family

    def _law(self, what: str) -> LawFamily:
        return self._family(
            LawFamily, f"{what} is for laws. For an age-by-year model use effects()."
        )

    def _surface(self, what: str) -> SurfaceFamily:
        refusal = f"{what} is for age-by-year models. For a law use law_params() or components()."
        return self._family(SurfaceFamily, refusal)

    def law_params(self, newdata: Frame | None = None, distinct: bool = False) -> pd.DataFrame:
        """Return each row's parameters on the natural scale, derived and fixed ones included.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The formula's covariates; by default the fitted rows, so that the frame lines up with
            the data. For one table's parameters as a Series, use `law(...).params`.
        distinct : bool
            Whether to give each set of covariates one row, labelled by them.
        """
        family = self._law("law_params()")
        scope = Scope.of(self._fit)
        columns, labels = rows_of(scope, newdata, ages=False)
        scope.check(columns)
        if distinct:
            columns, _, count = distinct_rows(columns, family.needs, len(labels))
            labels = (
                pd.DataFrame(columns).set_index(family.needs).index if columns else range(count)
            )
        curve, profile = family.curve(self._fit.theta[None], columns, len(labels))
        names = [slot.name for slot in family.parameters.links.slots]
        return with_origin(pd.DataFrame(curve.values[0, profile], labels, names), family.origin)

    def law(self, **covariates: Level) -> MortalityLaw:
        """Return the fitted law for one value of each covariate, such as `law(year=2030)`."""
        family = self._law("law()")
        if "age" in family.needs:
            raise MortlawError(
                "This law's parameters change with age, so it is no one law. Use life_table()."
            )
        scope = Scope.of(self._fit)
        scope.check(columns := constant_columns(scope.covariates(covariates), 1))
        curve = family.curve(self._fit.theta[None], columns, 1)[0]
        notes = [*on_rates(self._fit), *extrapolations(scope, columns)]
        if family.reach < family.omega:
            notes.append(
                f"This is the pure law. From age {family.reach:g} on its tail is no guide to "
                "mortality; the fit's own life_table() closes it."
            )
        return MortalityLaw(curve, family.omega, family.first_age, notes)

    def _by_group(
        self, method: str, covariates: dict[str, Level], *arguments: object
    ) -> pd.DataFrame:
        """Stack a table of the law for every fitted value of the covariates that are not given."""
        family, covariates = self._law(f"{method}()"), Scope.of(self._fit).resolved(covariates)
        others, frames = [name for name in family.needs if name not in covariates], []
        for group in distinct_groups(family.profiles, others, len(family.on_cells.profiles)):
            values = {name: plain(value) for name, value in (group | covariates).items()}
            frame = getattr(self.law(**values), method)(*arguments)
            frames.append(pd.concat([pd.DataFrame(values, frame.index), frame], axis=1))
        return pd.concat(frames, ignore_index=True)

    def components(
        self, ages: Sequence[float] = (0, 18, 65), to: float | None = None, **covariates: Level
    ) -> pd.DataFrame:
        """Return `MortalityLaw.components` for each fitted year or group, or for the given ones."""
        return self._by_group("components", covariates, ages, to)

    def decrements(self, radix: float = 100_000, **covariates: Level) -> pd.DataFrame:
        """Return `MortalityLaw.decrements` for each fitted year or group, or for the given ones."""
        return self._by_group("decrements", covariates, radix)

    def effects(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        """Return the age, period and cohort terms of an age-by-year model; or any model's smooths.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        dict
            From a term's name, such as "mult.year", to a frame indexed by its levels, with
            `estimate`, `se`, `ci_lower` and `ci_upper`.
        """
        if penalty := self._fit.family.penalty:
            return {term.name: smooths.effect(self._fit, term, alpha) for term in penalty.terms}
        return effects.effects(self._surface("effects()"), self._fit, alpha)

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom: 1 for a straight line."""
        return smooths.edf(self._fit)

    @property
    def smoothness(self) -> pd.Series:
        """What multiplies each smooth's squared second differences in the loss, as `sp=` does."""
        smooths.smooths_in(self._fit, "smoothness")
        assert self._fit.family.penalty
        names = self._fit.family.penalty.names
        return pd.Series(self._fit.estimate.smoothness, names, name="smoothness")

    def reduction_rate(self, alpha: float = 0.05) -> pd.Series:
        """Return Wang and Yue's mean fall in mortality per period, with a 1 - alpha interval.

        It is 1 - exp(the mean change in period plus cohort effects from one period to the next).
        """
        return effects.reduction_rate(self._surface("reduction_rate()"), self._fit, alpha)

    def correlations(self) -> pd.DataFrame:
        """Return Linear-Link's correlations of log m, q and d with log life expectancy, by age."""
        return self._family(
            LinearLinkFamily, "correlations() is for a linearlink fit."
        ).correlations()
