"""The contract on individual lives, whose rows have no rates of their own."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml

from . import test_contract as contract

MODELS = {
    "law": "makeham; hazard ~ sex",
    "integrated": "kannisto ~ year(linear); hazard ~ sex",
    "born": "gompertz ~ sex + cohort(linear)",
    "tabulated": "log(m) ~ sex + age + year(linear)",
    "standard": "log(m) ~ sex + year(linear)",
    "smooth": "log(m) ~ sex + s(age) + year(linear)",
    "excess": "gompertz; hazard ~ sex + s(age, k=5) + year(linear)",
    "period": "log(m) ~ sex + s(age) + C(year)",
    "yearly": "log(m) ~ sex + age + C(year)",
}


@cache
def lives():
    rng, size = np.random.default_rng(2), 900
    entry, start = rng.uniform(62, 84, size), rng.uniform(2000, 2003, size)
    death = 80 + 10 * np.log(np.exp((entry - 80) / 10) + rng.exponential(size=size))
    death = np.minimum(death, entry + rng.exponential(50, size))
    end = np.minimum(start + death - entry, 2008)
    times = {"birth": start - entry, "start": start, "end": end, "died": end < 2008}
    labels = [f"member {index}" for index in range(size)]
    return pd.DataFrame({"sex": rng.choice(["Men", "Women"], size)} | times, labels)


def with_records(data):
    """Return lives with columns for `issue=`, `id=` and `amount=` to name."""
    pension = np.random.default_rng(3).lognormal(9, 0.7, len(data))
    return data.assign(bought=data["start"] - 2, member=np.arange(len(data)), pension=pension)


class Case:
    def __init__(self, model):
        self.model, self.moves, self.data = model, model != "law", lives()
        self.group = {"sex": "Men", "year": 2005}
        self.fit = self.refit()

    def refit(self, data=None, **options):
        if self.model == "standard":
            options["standard"] = ml.datasets.load("denmark").query(
                "sex == 'male' and year == 2000"
            )[["age", "width", "deaths", "exposure"]]
        return ml.fit(MODELS[self.model], self.data if data is None else data, **options)


@cache
def fitted(model):
    return Case(model)


@pytest.fixture(params=MODELS)
def case(request):
    return fitted(request.param)


@pytest.mark.parametrize(
    "check",
    [
        contract.test_a_wide_interval_agrees_with_its_parts,
        contract.test_an_interval_agrees_with_the_prediction,
        contract.test_a_forecast_agrees_with_its_life_table,
        contract.test_score_matches_differences_of_loglike,
        contract.test_a_fit_and_whatever_is_made_from_it_pickle,
    ],
    ids=lambda check: check.__name__,
)
def test_as_for_tables(check, case):
    check(case)


def test_a_saved_fit_is_the_original(case, tmp_path):
    contract.test_a_saved_fit_is_the_original(case, tmp_path)


def test_predict_agrees_with_the_life_table(case):
    frame, rows = contract.in_table(case)
    assert_allclose(case.fit.predict(rows, "ex"), frame["ex"], rtol=1e-8)
    assert_allclose(case.fit.predict(rows[:25]), frame["qx"][:25], rtol=1e-8)


def test_expected_deaths_add_up(case):
    total = case.fit.get_prediction(case.data, "deaths").total()
    assert total["predicted"] == pytest.approx(case.data["died"].sum(), rel=0.01)
    assert total["se"] == pytest.approx(np.sqrt(total["predicted"]), rel=0.05)


def test_shuffled_rows_give_the_same_fit(case):
    assert case.refit(case.data.sample(frac=1, random_state=1)).params.equals(case.fit.params)


def test_simulating_and_refitting_centres_on_the_estimate(case):
    row, fit = case.group | {"age": 80}, case.fit
    draws = [case.refit(fit.simulate(seed=seed)).predict(row).item() for seed in range(8)]
    assert abs(np.mean(draws) - fit.predict(row).item()) < 1.2 * fit.get_prediction(row).se.item()


@pytest.mark.parametrize("kind", ["fit", "residuals", "survival"])
def test_plots_group_the_lives(case, kind):
    ax = pickle.loads(pickle.dumps(case.fit)).plot(kind)
    assert ax.get_xlabel() == "age" and 0 < len(ax.lines[-1].get_xdata()) < len(case.data)


class RecordsCase(Case):
    """A model of lives that is fitted with every keyword for member records."""

    def refit(self, data=None, **options):
        keywords = {"study": (2001, 2007), "issue": "bought", "id": "member", "amount": "pension"}
        return super().refit(
            with_records(self.data) if data is None else data, **keywords, **options
        )


@pytest.mark.parametrize("model", ["integrated", "period"])
def test_the_contract_holds_with_the_keywords_for_records(model, tmp_path):
    case = RecordsCase(model)
    contract.test_an_interval_agrees_with_the_prediction(case)
    contract.test_a_forecast_agrees_with_its_life_table(case)
    contract.test_score_matches_differences_of_loglike(case)
    contract.test_a_saved_fit_is_the_original(case, tmp_path)
