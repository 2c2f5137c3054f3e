"""What only one kind of model can answer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import pandas as pd

from mortlaw._typing import Frame, Level
from mortlaw.api.law import MortalityLaw
from mortlaw.api.wald_results import WaldResults
from mortlaw.data.arrays import constant_columns, distinct_groups, distinct_rows, plain
from mortlaw.errors import MortlawError
from mortlaw.estimation.specification import Specification
from mortlaw.inference import smooths
from mortlaw.inference.attrs import with_origin
from mortlaw.inference.extrapolation import covariate_extrapolation_notes
from mortlaw.inference.new_rows import rows_of
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.support import Support
from mortlaw.models.law.model import LawModel
from mortlaw.models.linearlink import LinearLinkModel
from mortlaw.models.predictor import effects
from mortlaw.models.predictor.model import PredictorModel

Kind = TypeVar("Kind", bound=Specification)


class ModelSpecificResults(WaldResults):
    """A result with the methods of laws and of age-by-year models; each refuses the other kind."""

    def _model_of_kind(self, kind: type[Kind], refusal: str) -> Kind:
        """Return the family, for a method that only one kind of model has."""
        if not isinstance(self._fit.model, kind):
            raise MortlawError(refusal)
        return self._fit.model

    def _law(self, what: str) -> LawModel:
        return self._model_of_kind(
            LawModel, f"{what} is for laws. For an age-by-year model use effects()."
        )

    def _surface(self, what: str) -> PredictorModel:
        refusal = f"{what} is for age-by-year models. For a law use law_params() or components()."
        return self._model_of_kind(PredictorModel, refusal)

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
        model = self._law("law_params()")
        support = Support.of(self._fit)
        columns, labels = rows_of(support, newdata, ages=False)
        support.check(columns)
        if distinct:
            columns, _, count = distinct_rows(columns, model.needs, len(labels))
            labels = pd.DataFrame(columns).set_index(model.needs).index if columns else range(count)
        curve, profile = model.curve(self._fit.theta[None], columns, len(labels))
        names = [slot.name for slot in model.parameters.links.slots]
        return with_origin(pd.DataFrame(curve.values[0, profile], labels, names), model.origin)

    def law(self, **covariates: Level) -> MortalityLaw:
        """Return the fitted law for one value of each covariate, such as `law(year=2030)`."""
        model = self._law("law()")
        if "age" in model.needs:
            raise MortlawError(
                "This law's parameters change with age, so it is no one law. Use life_table()."
            )
        support = Support.of(self._fit)
        support.check(columns := constant_columns(support.covariates(covariates), 1))
        curve = model.curve(self._fit.theta[None], columns, 1)[0]
        notes = [*notes_on_rates(self._fit), *covariate_extrapolation_notes(support, columns)]
        if model.reach < model.omega:
            notes.append(
                f"This is the pure law. From age {model.reach:g} on its tail is no guide to "
                "mortality; the fit's own life_table() closes it."
            )
        return MortalityLaw(curve, model.omega, model.first_age, notes)

    def _by_group(
        self, method: str, covariates: dict[str, Level], *arguments: object
    ) -> pd.DataFrame:
        """Stack a table of the law for every fitted value of the covariates that are not given."""
        model, covariates = self._law(f"{method}()"), Support.of(self._fit).resolved(covariates)
        others, frames = [name for name in model.needs if name not in covariates], []
        for group in distinct_groups(model.profiles, others, len(model.mean_function.profiles)):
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
        fit, penalty = self._fit, self._fit.model.penalty
        frames = {t.name: smooths.effect(fit, t, alpha) for t in penalty.terms} if penalty else {}
        if isinstance(fit.model, PredictorModel) or not penalty:
            frames |= effects.series_effects(self._surface("effects()"), fit, alpha)
        return frames

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom: 1 for a straight line."""
        return smooths.edf(self._fit)

    @property
    def smoothness(self) -> pd.Series:
        """What multiplies each smooth's squared second differences in the loss, as `sp=` does."""
        smooths.smooths_in(self._fit, "smoothness")
        assert self._fit.model.penalty
        names = self._fit.model.penalty.names
        return pd.Series(self._fit.estimate.smoothness, names, name="smoothness")

    def reduction_rate(self, alpha: float = 0.05) -> pd.Series:
        """Return Wang and Yue's mean fall in mortality per period, with a 1 - alpha interval.

        It is 1 - exp(the mean change in period plus cohort effects from one period to the next).
        """
        return effects.reduction_rate(self._surface("reduction_rate()"), self._fit, alpha)

    def correlations(self) -> pd.DataFrame:
        """Return Linear-Link's correlations of log m, q and d with log life expectancy, by age."""
        return self._model_of_kind(
            LinearLinkModel, "correlations() is for a linearlink fit."
        ).correlations()
