"""The keywords that statsmodels' users bring: each is honoured, or refused with advice."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults

import mortlaw as ml
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.statsmodels_optimisers import OPTIMISERS

PARENTS = {
    ml.MortalityModel: GenericLikelihoodModel,
    ml.MortalityResults: GenericLikelihoodModelResults,
}
#: The keywords that only some of the allowed versions of statsmodels have.
OTHER_VERSIONS = {"conf_int": {"cols"}, "bootstrap": {"rng"}}
#: statsmodels' `fit` takes these through `**kwargs`.
FIT_KWARGS = {"cov_type", "cov_kwds", "use_t", "warn_convergence", "gtol", "tol"}


def named_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def takes_any_keyword(function):
    return any(p.kind == p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())


def inherited_methods():
    for ours, parent in PARENTS.items():
        for name in dir(parent):
            # normalized_cov_params is a method of the class, but an array on every result.
            if not name.startswith("_") and name != "normalized_cov_params":
                method = getattr(parent, name)
                if inspect.isfunction(method) or inspect.ismethod(method):
                    yield pytest.param(ours, name, id=f"{ours.__name__}.{name}")


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.query("60 <= age < 80 and year >= 2009")


@pytest.fixture(scope="module")
def model(data):
    return ml.MortalityModel.from_formula("gompertz ~ sex", data)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


@pytest.mark.parametrize(("ours", "name"), list(inherited_methods()))
def test_an_inherited_method_takes_the_keywords_of_every_parent(ours, name):
    versions = [getattr(cls, name) for cls in PARENTS[ours].__mro__ if name in vars(cls)]
    wanted = OTHER_VERSIONS.get(name, set()).union(*map(named_parameters, versions))
    method = getattr(ours, name)
    assert wanted <= named_parameters(method).keys()
    assert takes_any_keyword(method) or not any(map(takes_any_keyword, versions))


def test_fit_has_the_keywords_of_both_steps_with_the_same_defaults():
    steps = named_parameters(ml.MortalityModel.from_formula) | named_parameters(
        ml.MortalityModel.fit
    )
    del steps["self"]
    together = named_parameters(ml.fit)
    assert together.keys() == steps.keys() >= FIT_KWARGS
    for name, parameter in together.items():
        assert (parameter.default, parameter.annotation) == (
            steps[name].default,
            steps[name].annotation,
        )
    assert together["maxiter"].default == MAXITER


def test_released_positional_arguments_keep_their_order():
    released = {
        ml.fit: "formula data loss ages years weights",
        ml.MortalityModel.from_formula: "formula data loss ages years weights",
        ml.MortalityModel.fit: "self start_params method maxiter cov_type cov_kwds scale disp",
        ml.MortalityResults.summary: "self alpha title",
        ml.MortalityResults.predict: "self newdata which",
        ml.MortalityResults.get_prediction: "self newdata which",
        ml.MortalityResults.bootstrap: "self nsim method seed n_jobs progress",
        ml.MortalityResults.conf_int: "self alpha method names",
    }
    for function, names in released.items():
        parameters = named_parameters(function).values()
        assert [p.name for p in parameters if p.kind != p.KEYWORD_ONLY] == names.split()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, data: ml.fit("gompertz", data, calback=print), "Did you mean 'callback'"),
        (lambda fit, data: ml.fit("gompertz", data, exposure=data["exposure"]), "column 'exposure'"),
        (lambda fit, data: ml.fit("gompertz", data, missing="raise"), "always left out"),
        (lambda fit, data: ml.fit("gompertz", data, fargs=(1,)), "no extra arguments"),
        (lambda fit, data: ml.fit("gompertz", data, callback=1), "takes a function"),
        (lambda fit, data: ml.fit("gompertz", data, gtol="small"), "takes a number"),
        (lambda fit, data: ml.fit("gompertz", data, xtol=1e-3), "default method.*'nm' or 'powell'"),
        (lambda fit, data: ml.fit("gompertz", data, gtol=1e-3, tol=1e-3), "with gtol=.*'newton'"),
        (lambda fit, data: ml.fit("gompertz", data, method="nm", gtol=1e-3), "no effect on method='nm'"),
        (lambda fit, data: ml.fit("log(m) ~ s(age)", data, gtol=1e-3), "Leave out gtol="),
        (lambda fit, data: ml.fit("gompertz", data, subset="age > 70"), "boolean value"),
        (lambda fit, data: ml.fit("gompertz", data, subset=[True, False]), "does not match"),
        (lambda fit, data: ml.fit("gompertz", data, subset=data["age"] > 200), "no rows"),
        (lambda fit, data: ml.fit("gompertz ~ sex", data, drop_cols=["year"]), "not a term"),
        (lambda fit, data: ml.fit("gompertz", data, cov_type="cluster", cov_kwds={"groups": "age", "use_t": True}, use_t=False), "contradicts"),
        (lambda fit, data: ml.fit_many("gompertz", data, "sex", callback=print), "single fit"),
        (lambda fit, data: ml.MortalityModel.from_formula("gompertz", data, scale=2), r"model\.fit"),
        (lambda fit, data: ml.MortalityModel.from_formula("gompertz", data, eval_env=1), "as a column"),
        (lambda fit, data: fit.model.fit(loss="log"), "from_formula"),
        (lambda fit, data: fit.model.fit(maxitr=3), "Did you mean 'maxiter'"),
        (lambda fit, data: fit.model.predict(fit.params, linear=True), "Unknown keyword"),
        (lambda fit, data: fit.predict(data, transform=False), "design matrix"),
        (lambda fit, data: fit.predict(data, exposure=1), "column 'exposure'"),
        (lambda fit, data: fit.get_prediction(data, transform=False), "design matrix"),
        (lambda fit, data: fit.get_prediction(data, linear=True), "Unknown keyword"),
        (lambda fit, data: fit.get_prediction(agg_weights=[1]), "average=True"),
        (lambda fit, data: fit.get_prediction(average=True, agg_weights=data["exposure"]), "by their mean"),
        (lambda fit, data: fit.get_prediction(which="deaths", average=True).total(), "no total"),
        (lambda fit, data: fit.get_prediction(row_labels=["a"]), "label for each"),
        (lambda fit, data: fit.summary("deaths"), "by keyword"),
        (lambda fit, data: fit.summary(xname=["a"]), "each of the 4 parameters"),
        (lambda fit, data: fit.bootstrap(nrep=5, method="nm"), "how the data are drawn"),
        (lambda fit, data: fit.bootstrap(10, nrep=5), "another name for nsim="),
        (lambda fit, data: fit.conf_int(cols=[9]), "from 0 to 3"),
        (lambda fit, data: fit.cov_params(scale=2, cov_p=np.eye(4)), "not both"),
        (lambda fit, data: fit.load(fname="old.json"), r"mortlaw\.load\('old\.json'\)"),
    ],
)  # fmt: skip
def test_what_cannot_be_honoured_is_refused_with_advice(call, message, fit, data):
    with pytest.raises(ml.MortlawError, match=message):
        call(fit, data)


@pytest.mark.parametrize(
    ("family", "advice"),
    [
        (sm.families.Poisson(), {"loss": "poisson"}),
        (sm.families.Binomial, {"loss": "binomial"}),
        (sm.families.NegativeBinomial(alpha=0.1), {"loss": "negbin"}),
        (sm.families.Gaussian(), {"loss": "squared"}),
        ("quasi-Poisson", {"loss": "poisson", "scale": "X2"}),
        ("negative.binomial", {"loss": "negbin"}),
    ],
)
def test_a_family_is_translated_to_a_loss(family, advice, data, model):
    for call in (
        lambda: ml.fit("gompertz", data, family=family),
        lambda: ml.fit_many("gompertz", data, "sex", family=family),
        lambda: ml.MortalityModel.from_formula("gompertz", data, family=family),
        lambda: model.fit(family=family),
    ):
        with pytest.raises(ml.MortlawError) as error:
            call()
        assert all(f"{name}={value!r}" in str(error.value) for name, value in advice.items())
    assert ml.fit("gompertz", data, **advice).converged


def test_subset_selects_rows_as_loc_does(data, tmp_path):
    mask = data["sex"] == "male"
    expected = ml.fit("gompertz", data[mask])
    for subset in (mask, mask.to_numpy(), data.index[mask]):
        fit = ml.MortalityModel.from_formula("gompertz", data, subset=subset).fit()
        assert fit.params.equals(expected.params) and fit.resid.equals(expected.resid)
    data.to_csv(tmp_path / "data.csv", index=False)
    mask = ml.read(tmp_path / "data.csv")["sex"] == "male"
    assert_allclose(ml.fit("gompertz", tmp_path / "data.csv", subset=mask).params, expected.params)


@pytest.mark.parametrize(
    ("formula", "drop_cols", "reduced"),
    [
        ("log(m) ~ age + sex + I(year - 2009)", ["I(year-2009)"], "log(m) ~ age + sex"),
        ("log(m) ~ (age + sex)", ["Intercept"], "log(m) ~ 0 + age + sex"),
        ("log(m) ~ age * sex", "sex:age", "log(m) ~ age + sex"),
        ("gompertz; m ~ sex + year(linear); sigma ~ sex", ["sex"], "gompertz; m ~ year(linear)"),
        ("leecarter ~ sex", ["sex"], "leecarter"),
    ],
)
def test_drop_cols_removes_terms(formula, drop_cols, reduced, data):
    fit, expected = ml.fit(formula, data, drop_cols=drop_cols), ml.fit(reduced, data)
    assert list(fit.params.index) == list(expected.params.index)
    assert pickle.loads(pickle.dumps(fit)).llf == pytest.approx(expected.llf)


@pytest.mark.parametrize(
    ("formula", "loss"),
    [
        ("gompertz ~ year(linear)", None),
        ("makeham", "negbin"),
        ("log(m) ~ age + sex", None),
        ("leecarter", None),
        ("log(m) ~ s(age)", None),
    ],
)
def test_a_callback_follows_the_search_and_does_not_change_it(formula, loss, data):
    calls = []
    fit = ml.fit(formula, data, loss, callback=calls.append, retall=True)
    assert fit.params.equals(ml.fit(formula, data, loss).params)
    assert np.array_equal(calls, fit.mle_retvals["allvecs"])
    assert len(calls) > 1 and np.array_equal(calls[-1], fit.params)
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).mle_retvals["allvecs"], calls)


def test_a_callback_may_use_the_model(model, fit):
    llf = []
    model.fit(fit.params * 1.05, callback=lambda params: llf.append(model.loglike(params)))
    assert len(llf) > 2 and (np.diff(llf) > -1e-8).all()


@pytest.mark.parametrize("method", ["joint", *OPTIMISERS])
def test_the_history_runs_from_the_start_to_the_estimate(method, model, fit):
    start = fit.params * 1.02
    history = model.fit(start, method, retall=True).mle_retvals["allvecs"]
    assert len(history) > 2 or method == "basinhopping"
    assert np.array_equal(history[0], start)
    assert model.loglike(history[-1]) == pytest.approx(fit.llf, abs=0.01)
    assert "allvecs" not in fit.mle_retvals


def test_tolerances_are_honoured(model, fit):
    def largest_score(result):
        return np.abs(model.score(result.params) * fit.bse).max()

    start = fit.params * 1.02
    loose = model.fit(start, "bfgs", gtol=5, warn_convergence=False)
    assert largest_score(loose) > 1e-2 and largest_score(model.fit(start, "bfgs", gtol=1e-6)) < 1e-4
    # With the default method, another optimiser continues until the tolerance is met.
    cut_short = model.fit(start, maxiter=2, warn_convergence=False)
    assert not cut_short.converged
    for tolerance in ({"gtol": 1e-6}, {"tol": 1e-8}):
        finished = model.fit(start, maxiter=2, warn_convergence=False, **tolerance)
        assert largest_score(finished) < largest_score(cut_short) / 10
        assert_allclose(model.fit(**tolerance).params, fit.params, rtol=1e-4)


def test_every_listed_setting_is_taken_by_its_optimiser(model, fit):
    values = {"norm": 2, "m": 5, "factr": 1e5, "maxfun": 2000, "niter": 2, "niter_success": 2}
    values |= {"T": 1.0, "stepsize": 0.5, "interval": 5, "seed": 1, "min_method": "Powell"}
    for method, names in OPTIMISERS.items():
        settings = {name: values.get(name, 1e-7) for name in names}
        if method == "minimize":
            del settings["gtol"]  # scipy's Powell has no gradient
        assert model.fit(fit.params * 1.001, method, **settings).converged


def test_disp_prints_and_skip_hessian_defers_the_covariance(model, fit, capsys):
    result = model.fit(skip_hessian=True, full_output=False)
    assert "unconditional" not in vars(result._fit.covariance) and not capsys.readouterr().out
    assert result.bse.equals(fit.bse)
    model.fit(disp=True)
    assert "converged" in capsys.readouterr().out


@pytest.mark.parametrize(("scale", "use_t"), [(None, True), ("X2", False)])
def test_use_t_matches_a_glm_and_survives_saving(scale, use_t, data, glm, tmp_path):
    theirs = glm("age + sex", data, scale=scale, use_t=use_t)
    fit = ml.fit("log(m) ~ age + sex", data, scale=scale, use_t=use_t)
    changed = ml.fit("log(m) ~ age + sex", data, scale=scale)
    assert changed.use_t != use_t
    changed.use_t = use_t
    fit.save(fname=tmp_path / "fit.json")
    for ours in (fit, ml.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(changed))):
        assert ours.use_t == use_t and ("P>|t|" in str(ours.summary())) == use_t
        assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
        assert ours.t_test("age = 0.1").pvalue == pytest.approx(
            theirs.t_test("age = 0.1").pvalue, rel=1e-4
        )


def test_saving_without_the_data_is_refused(fit, tmp_path):
    with pytest.raises(ml.MortlawError, match="nothing was saved"):
        fit.save(tmp_path / "fit.json", remove_data=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("formula", ["gompertz ~ sex", "leecarter", "log(m) ~ s(age) + sex"])
def test_a_summary_shows_the_users_names(formula, data):
    fit = ml.fit(formula, data)
    names = [f"coefficient{position}x" for position in range(len(fit.params))]
    summary = fit.summary(yname="Danish deaths", xname=names)
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(name in text for name in ["Danish deaths", *names])
    assert list(fit.summary2(xname=names).tables[1].index) == names
    assert "<b>" not in fit.summary(yname="<b>", xname=["<b>"] * len(names)).as_html()


def test_predictions_take_labels_and_averages(data, glm):
    ours, theirs = ml.fit("log(m) ~ age + sex", data), glm("age + sex", data)
    rows = data.iloc[::40]
    assert ours.predict(rows, transform=True).equals(ours.predict(rows))
    labels = list("abcd")
    assert list(ours.get_prediction(rows, row_labels=labels).summary_frame().index) == labels
    for weights in (None, np.array([0.5, 0.5, 1, 2])):
        options = {"which": "mean", "average": True, "agg_weights": weights}
        mean, expected = (fit.get_prediction(rows, **options) for fit in (ours, theirs))
        assert_allclose(mean.predicted, expected.predicted, rtol=1e-6)
        assert_allclose(mean.summary_frame()["se"], expected.se, rtol=1e-5)


def test_the_bootstrap_takes_statsmodels_names(model):
    fit = model.fit()
    expected = fit.bootstrap(5, seed=1, store=False).params
    assert not hasattr(fit, "bootstrap_results")
    assert fit.bootstrap(nrep=5, rng=1, disp=0).params.equals(expected)
    assert np.array_equal(fit.bootstrap_results, expected)
    first, second = (fit.bootstrap(nrep=3, rng=np.random.RandomState(1)) for _ in range(2))
    assert first.params.equals(second.params)


def test_small_keywords(fit):
    assert fit.conf_int(cols=[2, 0]).equals(fit.conf_int().iloc[[2, 0]])
    assert np.shape(fit.wald_test_terms(scalar=False).table["statistic"].iloc[0]) == (1, 1)
    assert fit.model.nloglikeobs(fit.params).sum() == pytest.approx(-fit.llf)
    assert fit.model.nloglike(fit.params) == pytest.approx(-fit.llf)


def test_llnull_matches_statsmodels(data, glm):
    weights = 1 + data["age"] % 3
    ours = ml.fit("gompertz ~ sex", data, weights=weights)
    assert ours.llnull == pytest.approx(glm("age", data, weights).llnull, rel=1e-9)

    lives = data.assign(exposure=data["exposure"].round())
    outcomes = np.column_stack([lives["deaths"], lives["exposure"] - lives["deaths"]])
    theirs = sm.GLM(outcomes, np.ones(len(lives)), sm.families.Binomial()).fit()
    ours = ml.fit("logit(q) ~ age", lives, exposure_type="initial")
    assert ours.llnull == pytest.approx(theirs.llf, rel=1e-9)

    theirs = smf.negativebinomial("deaths ~ 1", data, exposure=data["exposure"])
    theirs = theirs.fit([-4, 0.3], method="newton", disp=False)
    assert ml.fit("gompertz", data, "negbin").llnull == pytest.approx(theirs.llf, rel=1e-9)

    theirs = smf.ols("np.log(deaths / exposure) ~ 1", data).fit()
    assert ml.fit("log(m) ~ age", data, "log").llnull == pytest.approx(theirs.llf, rel=1e-9)


@pytest.mark.parametrize("loss", [name for name, loss in LOSSES.items() if not loss.counts])
def test_llnull_of_least_squares_is_that_of_the_best_constant(loss, us):
    fit = ml.fit("gompertz", us, loss, ages=(30, 90))
    observed = fit.model.endog

    def variance(log_rate):
        return LOSSES[loss].terms(observed, np.full_like(observed, np.exp(log_rate)))[0].mean()

    best = optimize.minimize_scalar(variance, bounds=(-10, -1), options={"xatol": 1e-9}).fun
    expected = len(observed) * stats.norm.logpdf(np.sqrt(best), scale=np.sqrt(best))
    assert fit.llnull == pytest.approx(expected, rel=1e-8) and fit.llnull < fit.llf


def test_llnull_of_equal_rates_is_finite():
    data = pd.DataFrame({"age": range(60, 70), "mx": 0.02})
    assert np.isfinite(ml.fit("log(m) ~ age", data).llnull)


@pytest.mark.parametrize("formula", ["gompertz; hazard ~ sex", "log(m) ~ age + sex"])
def test_llnull_of_lives_is_the_exponentials(formula):
    lives = ml.datasets.load("channing").query("exit > entry")
    deaths, exposure = lives["died"].sum(), (lives["exit"] - lives["entry"]).sum()
    expected = deaths * np.log(deaths / exposure) - deaths
    assert ml.fit(formula, lives).llnull == pytest.approx(expected, rel=1e-8)
