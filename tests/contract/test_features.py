"""The table of model by feature. Each refusal is listed here, and everything else must work.

A feature is a public attribute of a result or of its model, or an option that `CALLS` names.

- To add a model, name it in a row of `KINDS`, or add a row.
- A new attribute is tested without being listed. If it needs arguments, add it to `CALLS`.
- If some models refuse a feature, list the refusal in their rows and give it one of the `COLUMNS`.

docs/models.md prints the table. When the page is out of date, its test shows the text to paste.
"""

import inspect
import pickle
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import mortlaw as ml

from . import conftest as tables
from . import test_lives as lives

# A group of refusals maps each feature to a pattern that the message of its error must match.
EVERY_MODEL = {
    "initialize": "start_params",
    "load": r"mortlaw\.load",
    "model.hessian_factor": r"hessian\(\)",
}
ON_LIVES = {"cov_type='HAC'": "cov_type"}
ON_TABLES = dict.fromkeys(["study=", "issue=", "id=", "amount="], "lives")

NO_SMOOTH = dict.fromkeys(["edf", "smoothness"], r"s\(age\)")
NO_CORRELATIONS = {"correlations": "linearlink"}
NO_REDUCTION_RATE = {"reduction_rate": "reduction_rate"}
NO_EFFECTS = {"effects": "law_params"}
NO_PROFILE = {"conf_int(method='profile')": "(?i)profile"}
NO_SINGLE_LAW = dict.fromkeys(["law", "components", "decrements"], "life_table")
NOT_A_LAW = dict.fromkeys(["law", "components", "decrements", "law_params"], r"effects\(\)")
NOT_MAXIMUM_LIKELIHOOD = dict.fromkeys(["compare_lr_test", "bsejac", "covjac"], "likelihood")

LAW = NO_REDUCTION_RATE | NO_CORRELATIONS
PLAIN_LAW = LAW | NO_SMOOTH | NO_EFFECTS
PREDICTOR = NOT_A_LAW | NO_CORRELATIONS


@dataclass(frozen=True)
class Kind:
    """A row of the table: its label in the manual, its models, and what they refuse.

    The models have their names in conftest.py, or those in test_lives.py followed by "-lives".
    """

    label: str
    example: str
    models: str
    refuses: dict[str, str]


KINDS = [
    Kind("Law, constant in time", "gompertz ~ sex", "law law-lives", PLAIN_LAW | {"forecast": r"year\(linear\)"}),
    Kind("Law that moves in time", "gompertz ~ year(linear)", "curve free born far mixture tail integrated-lives born-lives", PLAIN_LAW),
    Kind("Law with a term in age", "gompertz; hazard ~ I(age < 70) + year(linear)", "step offset", PLAIN_LAW | NO_SINGLE_LAW),
    Kind("Law with a smooth of time", "gompertz ~ s(year)", "wavy", LAW | NO_PROFILE),
    Kind("Law with a smooth of age", "gompertz; hazard ~ s(age) + year(linear)", "excess excess-lives", LAW | NO_PROFILE | NO_SINGLE_LAW),
    Kind("Predictor of log(m)", "leecarter", "leecarter factors apc glm standard tabulated-lives standard-lives yearly-lives", PREDICTOR | NO_SMOOTH),
    Kind("Predictor of logit(q)", "cbd", "cbd", PREDICTOR | NO_SMOOTH | NO_REDUCTION_RATE),
    Kind("Smooth predictor of log(m)", "log(m) ~ s(age) + C(year)", "smooth period bilinear smooth-lives period-lives", PREDICTOR | NO_PROFILE),
    Kind("Smooth predictor of logit(q)", "logit(q) ~ s(age) + s(year)", "additive", PREDICTOR | NO_PROFILE | NO_REDUCTION_RATE),
    Kind("Sequential estimator", "apc(estimator=acp)", "sequential", PREDICTOR | NO_SMOOTH | NOT_MAXIMUM_LIKELIHOOD | NO_PROFILE),
    Kind("Li-Lee", "lilee ~ sex", "lilee", PREDICTOR | NO_SMOOTH | NOT_MAXIMUM_LIKELIHOOD | NO_PROFILE),
    Kind("Linear-Link", "linearlink", "linearlink", NOT_A_LAW | NO_SMOOTH | NOT_MAXIMUM_LIKELIHOOD | NO_PROFILE),
]  # fmt: skip

#: The columns of the manual's table. A model has all of the features in a column, or none.
COLUMNS = {
    "Forecast": ["forecast"],
    "Law": ["law", "components", "decrements"],
    "Law parameters": ["law_params"],
    "Effects": ["effects"],
    "Reduction rate": ["reduction_rate"],
    "Smoothness": ["edf", "smoothness"],
    "Likelihood ratio": ["compare_lr_test", "bsejac", "covjac"],
    "Profile": ["conf_int(method='profile')"],
    "Correlations": ["correlations"],
}

#: `t_test_pairwise` depends on the formula, not on the kind of model. These models have a factor
#: whose levels it compares. The others have none, and must refuse.
FACTORS = {
    "free": "gompertz.m.year(free)",
    "tail": "gompertz.m.year(free)",
    "step": "hazard.I(age < 70)",
    "born-lives": "gompertz.m.sex",
    **dict.fromkeys(["leecarter", "factors", "bilinear", "lilee", "linearlink"], "mult.year"),
    **dict.fromkeys(["cbd", "apc", "sequential", "period", "period-lives", "yearly-lives"], "year"),
    **dict.fromkeys(["law-lives", "integrated-lives", "excess-lives"], "hazard.sex"),
    **dict.fromkeys(["tabulated-lives", "standard-lives", "smooth-lives"], "sex"),
}

#: Each model on one shape of data, with each of its losses.
CASES = {str(case): case for case in tables.cases() if tables.is_representative(case)}
NAMES = [*CASES, *(f"{model}-lives" for model in lives.MODELS)]


def case_named(name):
    return CASES[name] if name in CASES else lives.fitted(name.removesuffix("-lives"))


def model_of(case):
    return f"{case.model}-lives" if isinstance(case, lives.Case) else case.model


def last_estimated(fit):
    """Return the position of the last parameter that has a standard error."""
    return np.flatnonzero(fit.bse > 0)[-1]


def restriction(fit):
    return np.eye(len(fit.params))[[last_estimated(fit)]]


def refit_with(cov_type, **options):
    def call(fit, case):
        robust = case.refit(cov_type=cov_type, **options)
        assert not np.allclose(robust.bse, fit.bse, equal_nan=True), "the errors are unchanged"
        return robust

    return call


def refit_with_history(fit, case):
    history = case.refit(retall=True).mle_retvals["allvecs"]
    assert np.allclose(history[-1], fit.params), "the history does not end at the estimate"


def refit_with_records(**keywords):
    def call(fit, case):
        if not isinstance(case, lives.Case):
            return case.refit(**keywords)
        refit = case.refit(lives.with_records(case.data), **keywords)
        assert refit.converged and np.isfinite(refit.bic)
        return refit

    return call


def finite_llnull(fit, case):
    assert np.isfinite(fit.llnull)


def summary_with_names(fit, case):
    names = [f"renamed{position}x" for position in range(len(fit.params))]
    text = str(fit.summary(yname="response", xname=names))
    assert all(name in text for name in names)


def one_law(fit, case):
    covariates = case.group | {"cohort": 1930} if case.model == "born" else case.group
    return fit.law(**covariates)


#: How to use the features that need arguments. Any other method is called with none, or with `params`.
CALLS = {
    "bootstrap": lambda fit, case: fit.bootstrap(2, seed=1),
    "compare_lr_test": lambda fit, case: fit.compare_lr_test(fit),
    "f_test": lambda fit, case: fit.f_test(restriction(fit)),
    "forecast": lambda fit, case: fit.forecast(5, 2, seed=1),
    "get_nlfun": lambda fit, case: fit.get_nlfun(lambda params: params[:1] ** 2),
    "initialize": lambda fit, case: fit.initialize(fit.model, fit.params),
    "interval": lambda fit, case: fit.interval(lambda table: table.median(), **case.group),
    "law": one_law,
    "life_table": lambda fit, case: fit.life_table(**case.group),
    "llnull": finite_llnull,
    "load": lambda fit, case: fit.load("fit.json"),
    "save": lambda fit, case: fit.save("fit.json"),
    "t_test": lambda fit, case: fit.t_test(restriction(fit)),
    "t_test_pairwise": lambda fit, case: fit.t_test_pairwise(FACTORS.get(model_of(case), "year")),
    "wald_test": lambda fit, case: fit.wald_test(restriction(fit)),
    "model.from_formula": lambda fit, case: fit.model.from_formula("gompertz", ml.datasets.load("us_1979")),
    "conf_int(method='profile')": lambda fit, case: fit.conf_int(method="profile", names=[fit.params.index[last_estimated(fit)]]),
    "get_prediction(average=True)": lambda fit, case: fit.get_prediction(which="mean", average=True).conf_int(),
    "summary(xname=)": summary_with_names,
    "retall=True": refit_with_history,
    "cov_type='HC0'": refit_with("HC0"),
    "cov_type='HAC'": refit_with("HAC"),
    "cov_type='cluster'": refit_with("cluster", cov_kwds={"groups": "age"}),
    "study=": refit_with_records(study=("2001-01-01", "2006-12-31")),
    "issue=": refit_with_records(issue="bought"),
    "id=": refit_with_records(id="member"),
    "amount=": refit_with_records(amount="pension"),
}  # fmt: skip


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def use(feature, fit, case):
    if feature in CALLS:
        return CALLS[feature](fit, case)
    owner = fit.model if feature.startswith("model.") else fit
    value = getattr(owner, feature.removeprefix("model."))
    if not callable(value):
        return value
    takes_params = list(inspect.signature(value).parameters)[:1] == ["params"]
    return value(fit.params) if takes_params else value()


def problem_with(feature, pattern, fit, case):
    """Return how a feature departs from the table, or None if it does not."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ml.BoundaryWarning)
            use(feature, fit, case)
    except ml.MortlawError as error:
        if pattern is None:
            return f"is refused, but the table lists no refusal: {error}"
        if not re.search(pattern, str(error)):
            return f"is refused with a message that does not match {pattern!r}: {error}"
        return None
    except Exception as error:
        return f"fails with {error!r}"
    return None if pattern is None else "works, but the table lists a refusal"


def refusals_of(model):
    (kind,) = [kind for kind in KINDS if model in kind.models.split()]
    refusals = EVERY_MODEL | kind.refuses
    refusals |= ON_LIVES if model.endswith("-lives") else ON_TABLES
    if model not in FACTORS:
        refusals["t_test_pairwise"] = "factor"
    return refusals


@pytest.mark.parametrize("name", NAMES)
def test_every_feature_works_unless_its_refusal_is_listed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = case_named(name)
    fit, refusals = pickle.loads(pickle.dumps(case.fit)), refusals_of(model_of(case))

    features = {*public(fit), *(f"model.{each}" for each in public(fit.model)), *CALLS, *refusals}
    problems = [
        f"{feature} {problem}"
        for feature in sorted(features)
        if (problem := problem_with(feature, refusals.get(feature), fit, case))
    ]
    assert not problems, "\n".join(problems)
    # No method has changed the result or its model.
    assert (fit.df_model, fit.model.df_resid) == pytest.approx(
        (case.fit.df_model, case.fit.model.df_resid), abs=1e-3
    )


def test_every_model_is_in_one_row():
    listed = [model for kind in KINDS for model in kind.models.split()]
    assert sorted(listed) == sorted({model_of(case_named(name)) for name in NAMES})


def test_every_refusal_of_a_row_has_a_column():
    shown = {feature for features in COLUMNS.values() for feature in features}
    assert {feature for kind in KINDS for feature in kind.refuses} == shown


def markdown():
    lines = [f"| Model | {' | '.join(COLUMNS)} |", "|---" * (len(COLUMNS) + 1) + "|"]
    for kind in KINDS:
        cells = [f"{kind.label}: `{kind.example}`"]
        for features in COLUMNS.values():
            (refused,) = {feature in kind.refuses for feature in features}
            cells.append("-" if refused else "yes")
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def test_the_manual_prints_the_table():
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    assert f"\n\n{markdown()}\n\n" in page, f"docs/models.md should have this table:\n{markdown()}"
    for column, features in COLUMNS.items():
        (key,) = re.findall(rf"^\| {column} \|.*", page, re.M)
        assert [feature for feature in features if f"`{feature}" not in key] == []
    assert [
        feature for feature in EVERY_MODEL | ON_LIVES | ON_TABLES if f"`{feature}" not in page
    ] == []
