"""The methods of a result that only some kinds of model have: laws, predictors and smooths.

Each method refuses a fit of another kind, and names the method to use instead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import pandas as pd

from mortlaw._typing import Frame, Level
from mortlaw.api.law import MortalityLaw
from mortlaw.api.wald_results import WaldResults
from mortlaw.data.arrays import constant_columns, distinct_groups, distinct_rows, python_scalar
from mortlaw.errors import MortlawError
from mortlaw.estimation.specification import Specification
from mortlaw.inference import smooths
from mortlaw.inference.attrs import with_origin
from mortlaw.inference.extrapolation import covariate_extrapolation_notes
from mortlaw.inference.new_rows import prediction_rows
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.support import Support
from mortlaw.models.law.model import LawModel
from mortlaw.models.linearlink import LinearLinkModel
from mortlaw.models.predictor import effects
from mortlaw.models.predictor.model import PredictorModel
from mortlaw.notes import Note

Kind = TypeVar("Kind", bound=Specification)


class ModelSpecificResults(WaldResults):
    """The part of `MortalityResults` whose methods depend on the kind of model."""

    def _model_of_kind(self, kind: type[Kind], refusal: str) -> Kind:
        """Return the fit's model if it is of a given class, and otherwise raise `refusal`."""
        if not isinstance(self._fit.model, kind):
            raise MortlawError(refusal)
        return self._fit.model

    def _law_model(self, method: str) -> LawModel:
        """Return the fit's model, for a method that needs a law."""
        refusal = f"{method} is for laws, and this fit is not a law. Use effects() instead."
        return self._model_of_kind(LawModel, refusal)

    def _predictor_model(self, method: str) -> PredictorModel:
        """Return the fit's model, for a method that needs a predictor."""
        refusal = (
            f"{method} is for age-by-year models, and this fit is a law. Use law_params() or "
            "components() instead."
        )
        return self._model_of_kind(PredictorModel, refusal)

    def law_params(self, newdata: Frame | None = None, distinct: bool = False) -> pd.DataFrame:
        """Return the law's parameters in each row, including the derived and the fixed ones.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The formula's covariates. By default they are the fitted rows, so that the result lines
            up with the data. For one table's parameters as a Series, use `law(...).params`.
        distinct : bool, default False
            Whether to give one row for each distinct set of covariates, indexed by them.

        Returns
        -------
        DataFrame
            A column for each parameter, on its natural scale.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2012 and 50 <= age < 90")
        >>> fit = ml.fit("gompertz ~ sex", data)
        >>> fit.law_params(distinct=True)["gompertz.m"].round(1).to_dict()
        {'female': 88.0, 'male': 84.4}
        """
        model = self._law_model("law_params()")
        support = Support.from_fit(self._fit)
        columns, labels = prediction_rows(support, newdata, ages=False)
        support.check_estimable(columns)
        if distinct:
            columns, _, count = distinct_rows(columns, model.needs, len(labels))
            labels = pd.DataFrame(columns).set_index(model.needs).index if columns else range(count)
        values = model.parameter_values(self._fit.theta, columns, len(labels))
        names = [parameter.name for parameter in model.law_parameters]
        return with_origin(pd.DataFrame(values, labels, names), model.origin)

    def law(self, **covariates: Level) -> MortalityLaw:
        """Return the fitted law at one value of each covariate.

        Parameters
        ----------
        **covariates
            A value for each covariate of the formula, such as `year=2030`.

        Returns
        -------
        MortalityLaw
            The law at the estimated parameters, without their uncertainty.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2012 and 50 <= age < 90")
        >>> ml.fit("gompertz ~ sex", data).law(sex="female").params.round(1).to_dict()
        {'gompertz.m': 88.0, 'gompertz.sigma': 9.5}
        """
        model = self._law_model("law()")
        if "age" in model.needs:
            raise MortlawError(
                "In this fit the parameters change with age, so no single law describes it. Use "
                "life_table() or predict() instead."
            )
        support = Support.from_fit(self._fit)
        columns = constant_columns(support.covariates(covariates), 1)
        support.check_estimable(columns)
        curves, _ = model.curves_at(self._fit.theta[None], columns, 1)
        notes = [*notes_on_rates(self._fit), *covariate_extrapolation_notes(support, columns)]
        if model.closure_age < model.omega:
            text = (
                f"This is the fitted law at every age, and from age {model.closure_age:g} its "
                "rates are not plausible. For the oldest ages use the fit's life_table(), which "
                "replaces those rates."
            )
            notes.append(Note("law_not_closed", text))
        return MortalityLaw(curves, model.omega, model.first_age, notes)

    def _stack_laws(
        self,
        method: str,
        covariates: dict[str, Level],
        tabulate: Callable[[MortalityLaw], pd.DataFrame],
    ) -> pd.DataFrame:
        """Stack a table of the law for each fitted value of the covariates that are not given."""
        model = self._law_model(method)
        given = Support.from_fit(self._fit).resolve_covariates(covariates)
        others = [name for name in model.needs if name not in given]
        frames = []
        for group in distinct_groups(model.patterns, others, len(model.mean_function.design)):
            values = {name: python_scalar(value) for name, value in (group | given).items()}
            frame = tabulate(self.law(**values))
            frames.append(pd.concat([pd.DataFrame(values, frame.index), frame], axis=1))
        return pd.concat(frames, ignore_index=True)

    def components(
        self, ages: Sequence[float] = (0, 18, 65), to: float | None = None, **covariates: Level
    ) -> pd.DataFrame:
        """Return each component's weight, location, dispersion and partial life expectancies.

        Parameters
        ----------
        ages : sequence of float, default (0, 18, 65)
            The ages at which the life expectancies start.
        to : float, optional
            The age at which they stop. The default is the limiting age.
        **covariates
            Values such as `year=2012`. A covariate that is not given takes each fitted value.

        Returns
        -------
        DataFrame
            The covariates, followed by the columns of `MortalityLaw.components`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2012 and 30 <= age < 90")
        >>> table = ml.fit("makeham ~ sex", data).components(ages=[65], sex="male")
        >>> table.columns.tolist()
        ['sex', 'component', 'weight', 'm', 'sigma', 'e_65_110']
        """
        return self._stack_laws("components()", covariates, lambda law: law.components(ages, to))

    def decrements(self, radix: float = 100_000, **covariates: Level) -> pd.DataFrame:
        """Return the multiple-decrement table whose causes are the components of a law.

        Parameters
        ----------
        radix : float, default 100000
            The number of lives at the first age.
        **covariates
            Values such as `year=2012`. A covariate that is not given takes each fitted value.

        Returns
        -------
        DataFrame
            The covariates, followed by the columns of `MortalityLaw.decrements`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2012 and 30 <= age < 90")
        >>> ml.fit("makeham ~ sex", data).decrements(sex="male").columns.tolist()
        ['sex', 'cause', 'age', 'mu', 'qx', 'lx', 'dx', 'weight', 'sx']
        """
        return self._stack_laws("decrements()", covariates, lambda law: law.decrements(radix))

    def effects(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        """Return the model's smooths, and its age, period and cohort effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        dict of DataFrame
            From a term's name, such as "mult.year" or "s(age)", to a frame that is indexed by its
            levels, with the columns `estimate`, `se`, `ci_lower` and `ci_upper`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> men = ml.datasets.load("denmark").query("sex == 'male' and 60 <= age < 90")
        >>> effects = ml.fit("log(m) ~ s(age) + C(year)", men).effects()
        >>> list(effects)
        ['s(age)', 'year']
        >>> effects["year"].loc[2012, ["estimate", "se"]].round(3).tolist()
        [-0.527, 0.01]
        """
        fit, penalty = self._fit, self._fit.model.penalty
        frames = {}
        if penalty:
            frames = {term.name: smooths.effect(fit, term, alpha) for term in penalty.terms}
        if isinstance(fit.model, PredictorModel) or not penalty:
            frames |= effects.series_effects(self._predictor_model("effects()"), fit, alpha)
        return frames

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth; a straight line has 1."""
        return smooths.edf(self._fit)

    @property
    def smoothness(self) -> pd.Series:
        """The smoothing parameters, as `sp=` takes them: the weights of the roughness penalties."""
        smooths.smooth_terms(self._fit, "smoothness")
        assert self._fit.model.penalty
        names = self._fit.model.penalty.names
        return pd.Series(self._fit.estimate.smoothness, names, name="smoothness")

    def reduction_rate(self, alpha: float = 0.05) -> pd.Series:
        """Return the mean proportional fall in mortality from one period to the next.

        It is 1 - exp(c), where c is the mean change in the period and cohort effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval has level 1 - alpha.

        Returns
        -------
        Series
            `predicted`, with `se`, `ci_lower` and `ci_upper`.

        References
        ----------
        Wang, H. C. and Yue, J. C. (2015). Mortality, health, and marriage: a study based on
        Taiwan's population data. *North American Actuarial Journal*, 19(3).

        Examples
        --------
        >>> import mortlaw as ml
        >>> men = ml.datasets.load("denmark").query("sex == 'male' and 60 <= age < 90")
        >>> print(f"{ml.fit('apc', men).reduction_rate()['predicted']:.2%}")
        1.39%
        """
        return effects.reduction_rate(self._predictor_model("reduction_rate()"), self._fit, alpha)

    def correlations(self) -> pd.DataFrame:
        """Return the correlations on which a Linear-Link model rests, at each age.

        Returns
        -------
        DataFrame
            For each age, the correlations over the years of log m, log q and log d with the log of
            life expectancy. The model suits the ages where that of log m is near -1.

        Examples
        --------
        >>> import mortlaw as ml
        >>> women = ml.datasets.load("denmark").query("sex == 'female'")
        >>> ml.fit("linearlink", women).correlations().loc[70].round(2).to_dict()
        {'mx': -0.86, 'qx': -0.86, 'dx': -0.77}
        """
        refusal = "correlations() is for a linearlink fit. Fit 'linearlink' to these data first."
        return self._model_of_kind(LinearLinkModel, refusal).correlations()
