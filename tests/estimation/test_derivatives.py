"""`score` and `hessian` against numerical derivatives of `loglike`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.estimation.losses import LOSSES

MIXTURE = "weibull + invweibull + gompertz"


def check(model, params, size):
    """Compare on the scale of `size`, a small change in each parameter."""
    params, steps = np.asarray(params), np.diag(size)

    def slopes(function):
        def difference(h):
            return np.array(
                [function(params + h * s) - function(params - h * s) for s in steps]
            ) / (2 * h)

        return (4 * difference(0.5) - difference(1)) / 3

    score, hessian = model.score(params) * size, model.hessian(params) * size * size[:, None]
    assert_allclose(score, slopes(model.loglike), rtol=1e-5, atol=1e-6 * np.abs(score).max() + 1e-9)
    assert_allclose(
        hessian, slopes(model.score) * size, rtol=1e-4, atol=1e-6 * np.abs(hessian).max()
    )
    assert_allclose(
        model.score_obs(params).sum(axis=0) * size, score, atol=1e-9 * np.abs(score).max()
    )
    assert model.loglikeobs(params).sum() == pytest.approx(model.loglike(params))


@pytest.fixture(scope="module")
def grouped(denmark):
    """Counts in abridged groups, so that the central rate's quadrature is differentiated too."""
    data = denmark.query("year < 1980 and age < 90")
    data = data.assign(
        age=np.where(data["age"] < 5, data["age"].clip(upper=1), data["age"] // 5 * 5)
    )
    return data.groupby(["sex", "year", "age"], as_index=False)[["deaths", "exposure"]].sum()


@pytest.mark.parametrize("name", ml.laws.catalogue().index)
def test_every_law_under_every_loss(name, grouped, one_year):
    first, last = ml.laws.catalogue().loc[name, "ages"]
    data = grouped.query("sex == 'male' and year == 1974") if last - first > 25 else one_year
    fitted = ml.fit(name, data, ages=(first, last)).params * (1 + 1e-5)
    for loss in sorted(set(LOSSES) - {"exact"}):
        params = pd.concat([fitted, pd.Series({"alpha": 0.05})]) if loss == "negbin" else fitted
        model = ml.MortalityModel.from_formula(name, data, loss, (first, last))
        check(model, params, 1e-5 * params.abs().to_numpy())


@pytest.mark.parametrize(
    "formula",
    [
        f"{MIXTURE} ~ sex",
        "weibull(weight=0.02) + invgompertz + makeham; gompertz.m, weight ~ year(linear)",
        "constant * (weibull + gompertz); hazard ~ sex",
        "weibull + gompertz ~ sex * year(carriere)",
        "reliability(survival=observed)",
        "leecarter ~ sex",
        "cbd",
    ],
)
def test_effects_and_predictors(formula, grouped, men):
    data = men.query("year < 1976") if "observed" in formula else grouped
    model = ml.MortalityModel.from_formula(formula, data)
    params = ml.fit(formula, data).params * (1 - 1e-4)
    check(model, params, 1e-5 * np.where(params.index.str.contains(r"\[|year$"), 0.1, params.abs()))


def test_covariance_of_counts_is_the_inverse_hessian(one_year):
    fit = ml.fit("siler", one_year)
    assert_allclose(fit.cov_params(), np.linalg.inv(-fit.model.hessian(fit.params)), rtol=2e-3)
