"""The statsmodels face of a result, and its predictions."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"


@pytest.fixture(scope="module")
def fit(us):
    return ml.fit(MIXTURE, us, tail="law")


def test_it_is_a_statsmodels_result(fit):
    assert isinstance(fit.model, GenericLikelihoodModel)
    assert isinstance(fit, LikelihoodModelResults)
    assert (fit.nobs, fit.df_model, fit.df_resid) == (91, 8, 83)
    assert fit.llf == pytest.approx(fit.model.loglike(fit.params))
    assert fit.aic == pytest.approx(16 - 2 * fit.llf)
    assert (fit.resid_deviance**2).sum() == pytest.approx(fit.objective)
    assert_allclose(fit.fittedvalues + fit.resid, fit.model.endog)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(fit.params / fit.bse, 83))
    assert_allclose(fit.model.predict(fit.params), fit.predict())
    assert "gompertz.sigma" in str(summary_col([fit, fit], float_format="%.3g"))


def test_wald_tests(fit, moving):
    t = (fit.params["gompertz.m"] - 82) / fit.bse["gompertz.m"]
    assert fit.t_test("gompertz.m = 82").tvalue.item() == pytest.approx(t)
    assert fit.wald_test("gompertz.m = 82").statistic == pytest.approx(t**2)
    # Variances 1e22 apart must both count.
    assert moving.wald_test("weibull.year.a = 0, gompertz.m.inf = 100").df_num == 2
    assert np.isnan(moving.t_test("weibull.year.b = 1").pvalue)
    with pytest.raises(ml.MortlawError, match="no standard error"):
        moving.wald_test("weibull.year.b = 1")


def test_intervals_respect_domains_and_bounds(moving):
    ends = moving.conf_int()
    assert ends.dropna().gt(0).all(axis=None)
    assert ends.isna().all(axis=1).equals(moving.bse.isna())
    for name in moving.bse.index[moving.bse.isna()]:
        assert name in " ".join(moving.notes)
        assert not moving.cov_params()[name].any()


def test_predictions_agree_with_each_other(fit):
    ages = pd.DataFrame({"age": [65, 0, 30]}, index=list("abc"))
    law = ml.law(MIXTURE, fit.params)
    got = {which: fit.predict(ages, which) for which in ("qx", "mx", "mu", "sx", "dx", "ex")}
    assert got["qx"].index.equals(ages.index)
    assert_allclose(got["sx"], law.sf(ages["age"]))
    assert_allclose(got["mu"], law.hazard(ages["age"]))
    assert_allclose(got["dx"], got["sx"] * got["qx"])
    assert got["mx"]["b"] == pytest.approx(
        got["qx"]["b"] / integrate.quad(law.sf, 0, 1)[0], rel=1e-7
    )
    assert got["ex"]["a"] == pytest.approx(integrate.quad(law.sf, 65, 110)[0] / law.sf(65))
    assert fit.predict({"age": ["1-4", "85+"]}).tolist() == pytest.approx([law.qx(1, 4), 1])
    assert fit.law_params().iloc[0].filter(like="weight").sum() == pytest.approx(1)


@pytest.mark.parametrize("which", ["qx", "mx", "mu", "sx", "dx", "ex"])
def test_prediction_errors_follow_the_delta_method(fit, which):
    rows = {"age": [1, 40, 85]}
    steps = np.diag(1e-4 * fit.bse)
    slopes = np.array(
        [
            fit.model.predict(fit.params + s, rows, which)
            - fit.model.predict(fit.params - s, rows, which)
            for s in steps
        ]
    )
    slopes /= 2e-4 * fit.bse.to_numpy()[:, None]
    frame = fit.get_prediction(rows, which).summary_frame()
    assert_allclose(
        frame["se"] ** 2, np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes), rtol=1e-5
    )
    assert frame["predicted"].between(frame["ci_lower"], frame["ci_upper"]).all()


def test_life_tables_by_period_and_cohort(moving):
    period = moving.life_table(year=2030).to_frame().set_index("age")
    assert_allclose(period.loc[:108, "qx"], moving.predict({"age": range(109), "year": 2030}))
    assert period["qx"].iloc[-1] == 1
    note = moving.life_table(year=2030).notes[0]
    assert note.code == "covariate_extrapolated" and "year 2030" in note
    codes = [note.code for note in moving.life_table(year=1955).notes]
    assert not {"covariate_extrapolated", "ages_extrapolated"} & set(codes)
    cohort = moving.life_table(cohort=1880)
    assert cohort.notes[0].code == "cohort_partly_covered" and "from age 20" in cohort.notes[0]
    assert cohort.to_frame().set_index("age").loc[70, "qx"] == pytest.approx(
        moving.predict({"age": 70, "year": 1950}).item()
    )
    parts = moving.components()
    assert_allclose(parts.groupby("year")["weight"].sum(), np.ones(11))
    assert set(moving.decrements(year=1950)["year"]) == {1950}


def test_pickling(moving, hostile):
    for fit in (moving, hostile):
        for other in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
            assert str(other.summary()) == str(fit.summary())
            assert other.predict().equals(fit.predict())
    assert pickle.loads(pickle.dumps(moving.law(year=2000))).sf(70) == moving.law(year=2000).sf(70)


def test_law_params_can_give_each_table_one_row(men):
    assert ml.fit("gompertz", men).law_params(distinct=True).shape == (1, 2)
    fit = ml.fit("gompertz ~ year(linear)", men)
    assert_allclose(fit.law_params(distinct=True).loc[2000], fit.law(year=2000).params)
