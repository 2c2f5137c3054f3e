import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest, chi2
from statsmodels.stats.rates import confint_poisson_2indep

from mortlaw.data.datasets import load
from mortlaw.errors import MortlawError
from mortlaw.tables import expectancy_gains, improvement, life_table, mortality_ratio, premiums

from ..helpers import codes, note_of


def two_groups(deaths, exposure):
    size = len(deaths) // 2
    return pd.DataFrame(
        {
            "marital": np.repeat(["married", "single"], size),
            "age": np.tile(60 + np.arange(size), 2),
            "deaths": deaths,
            "exposure": exposure,
        }
    )


def test_ratios_by_age_have_the_exact_conditional_interval():
    data = two_groups([12, 0, 3, 20, 5, 0], [1000] * 3 + [500] * 3)
    result = mortality_ratio(data, "marital", "single", alpha=0.1)
    assert result.marital.tolist() == ["married"] * 3
    assert_allclose(result.ratio, [0.3, 0, np.inf])
    for row, (ours, total) in enumerate([(12, 32), (0, 5)]):
        share = np.array(binomtest(ours, total).proportion_ci(0.9))
        assert_allclose(result[["ci_lower", "ci_upper"]].iloc[row], share / (1 - share) / 2)
    assert "age 62" in note_of(result, "ratio_undefined")


def test_a_band_of_one_age_has_the_wald_interval_of_the_log_ratio():
    data = two_groups([12, 20], [1000, 500])
    result = mortality_ratio(data, "marital", "single", bands=[60, 61])
    expected = confint_poisson_2indep(12, 1000, 20, 500, method="wald-log")
    assert_allclose(result[["ci_lower", "ci_upper"]].iloc[0], expected)


def test_bands_are_not_fooled_by_different_age_structures():
    data = two_groups([90, 10, 20, 180], [9000, 100, 1000, 900])
    assert mortality_ratio(data, "marital", bands=[60, np.inf]).ratio.item() == pytest.approx(2)


def test_band_intervals_cover_the_true_ratio():
    rng, runs = np.random.default_rng(0), 300
    exposure = np.array([900, 500, 100, 100, 300, 600])
    mean = exposure * np.array([0.01, 0.03, 0.09, 0.015, 0.045, 0.135])
    data = two_groups(mean, exposure).loc[np.tile(range(6), runs)]
    data = data.assign(deaths=rng.poisson(data.deaths), run=np.repeat(range(runs), 6))
    result = mortality_ratio(data, "marital", bands=[60, 63])
    assert ((result.ci_lower < 1.5) & (result.ci_upper > 1.5)).mean() == pytest.approx(
        0.95, abs=0.03
    )


def test_rates_alone_give_ratios_without_intervals():
    data = load("taiwan_smokers").query("age < 90")
    result = mortality_ratio(data, "smoker", "no")
    force = -np.log1p(-data.set_index(["smoker", "sex", "age"]).qx).sort_index()
    assert_allclose(result.ratio, force["yes"] / force["no"])
    assert result.ci_lower.isna().all()
    assert codes(result)[0] == "no_counts_for_interval"


def test_gains_are_differences_within_each_group():
    data = pd.DataFrame(
        {
            "sex": ["female", "female", "male", "male", "x"],
            "year": [1995, 2005, 1995, 2005, 2005],
            "age": "30+",
            "mx": [0.025, 0.02, 0.04, 0.025, 0.1],
        }
    )
    result = expectancy_gains(data, [30, 60])
    assert_allclose(result.gain, np.repeat([0, 10, 0, 15], 2), atol=1e-12)
    assert note_of(result, "no_reference_table").startswith("In sex=x, year=2005: ")
    assert_allclose(expectancy_gains(data[:4], 30, "sex", "male").gain, [15, 10, 0, 0])


def test_premiums_and_discounts_by_age_group_and_interest():
    data = load("taiwan_smokers")
    result = premiums(data, [30, 60], [0.02, 0.05], pay=20, by="smoker", reference="yes")
    assert len(result) == 16
    row = result.query("sex == 'male' and smoker == 'no' and age == 60 and interest == 0.02")
    low, full = (
        life_table(data, sex="male", smoker=s).premium(60, 0.02, 20) for s in ("no", "yes")
    )
    assert (row.premium.item(), row.discount.item()) == pytest.approx((low, 1 - low / full))
    assert "discount" not in premiums(data, 30, 0.02)


@pytest.fixture
def falling(gompertz):
    base = gompertz.rates(range(20, 101))[["age", "qx"]]
    return pd.concat(
        base.assign(sex=sex, year=1970 + t, qx=base.qx * (1 - rate) ** t)
        for sex, rate in (("female", 0.02), ("male", -0.01))
        for t in (0, 4, 10)
    )


def test_the_yearly_rate_of_improvement(falling):
    result = improvement(falling)
    assert_allclose(result.improvement, np.where(result.sex == "female", 0.02, -0.01))
    assert set(zip(result.year, result.year_end, strict=True)) == {(1970, 1974), (1974, 1980)}
    assert set(improvement(falling, between=(1970, 1980)).year_end) == {1980}


def test_the_yearly_change_in_survival_and_its_peak(falling):
    result = improvement(falling, "survival", between=(1970, 1980))
    women = falling.query("sex == 'female' and age >= 30").pivot(index="age", columns="year")
    alive = (1 - women.qx).cumprod().set_axis(range(31, 101))
    change = (alive[1980] - alive[1970]) / 10
    assert_allclose(result.query("sex == 'female'").improvement, [0, *change])
    assert_allclose(result.groupby("sex").peak_age.first(), [change.idxmax(), np.nan])


def test_improvement_from_or_to_a_rate_of_zero_is_missing_and_noted():
    data = pd.DataFrame({"year": [1, 1, 1, 2, 2, 2], "age": [5, 6, 7] * 2})
    result = improvement(data.assign(qx=[0, 0.1, 0.2, 0.1, 0, 0.1]))
    assert_allclose(result.improvement, [np.nan, np.nan, 0.5])
    assert "ages 5, 6" in note_of(result, "improvement_undefined")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: mortality_ratio(d, "sexx"), "Did you mean 'sex'"),
        (lambda d: mortality_ratio(d, "sex", "mal"), "Did you mean 'male'"),
        (lambda d: mortality_ratio(d, "sex", alpha=95), "alpha"),
        (lambda d: mortality_ratio(d, "sex", bands=[70, 60]), "increasing ages"),
        (
            lambda d: mortality_ratio(d, "sex", bands=[60, 70.5]),
            "cuts an interval of the data at age 70.5",
        ),
        (lambda d: improvement(d, between=(1970, 1999)), "No table has year 1999"),
        (lambda d: improvement(d, by="sex"), "must be numeric"),
        (lambda d: improvement(d, "survival", origin=10), "origin="),
        (lambda d: improvement(d.query("year == 1970")), "differ by 'year'"),
        (lambda d: premiums(d.query("age < 70"), 40, 0.02), "In sex=female, year=1970.*close"),
        (lambda d: premiums(d, 40, 0.02, reference="male"), "by="),
        (lambda d: expectancy_gains(d, []), "ages must be"),
    ],
)
def test_impossible_comparisons_are_refused(falling, ask, message):
    with pytest.raises(MortlawError, match=message):
        ask(falling)


@pytest.fixture
def against_rates():
    study = pd.DataFrame({"age": [60, 61, 62], "deaths": [12, 0, 30], "exposure": 1000})
    standard = pd.DataFrame({"age": [60, 61, 62], "mx": [0.010, 0.011, 0.012]})
    return pd.concat([study.assign(group="study"), standard.assign(group="standard")])


def test_counts_against_rates_give_actual_over_expected(against_rates):
    limits = np.array([42, chi2.ppf(0.025, 84) / 2, chi2.ppf(0.975, 86) / 2]) / 33
    names = ["ratio", "ci_lower", "ci_upper"]
    band = mortality_ratio(against_rates, "group", "standard", bands=[60, 63])
    assert_allclose(band[names].iloc[0], limits)
    inverse = mortality_ratio(against_rates, "group", "study", bands=[60, 63])
    assert_allclose(inverse[names].iloc[0], 1 / limits[[0, 2, 1]])
    single = mortality_ratio(against_rates, "group", "standard")
    assert_allclose(single[names].iloc[1], [0, 0, -np.log(0.025) / 11])


def test_a_ratio_that_is_not_finite_is_mended_by_bands(against_rates):
    assert "bands=" in note_of(mortality_ratio(against_rates, "group", "study"), "ratio_undefined")
    band = mortality_ratio(against_rates, "group", "study", bands=[60, 62])
    assert band.ratio[0] == pytest.approx(21 / 12)


def test_one_rate_of_zero_does_not_decide_a_band(against_rates):
    rates = against_rates.assign(mx=[0.012, 0, 0.030, 0.010, 0.011, 0.012])[["group", "age", "mx"]]
    band = mortality_ratio(rates, "group", "standard", bands=[60, 63])
    assert band.ratio[0] == pytest.approx(42 / 33)
    assert "band_uses_summed_rates" in codes(band)


def test_a_band_says_which_ages_it_leaves_out(against_rates):
    data = against_rates.assign(mx=against_rates.mx.mask(against_rates.age == 61))
    band = mortality_ratio(data, "group", "standard", bands=[60, 63])
    assert band.ratio[0] == pytest.approx(42 / 22)
    assert "age 61" in note_of(band, "ages_left_out_of_bands")


def test_a_band_without_deaths_on_one_side_has_an_exact_limit():
    data = two_groups([4, 6, 0, 0], 1000)
    upper = binomtest(0, 10).proportion_ci().high
    names = ["ratio", "ci_lower", "ci_upper"]
    none = mortality_ratio(data, "marital", "married", bands=[60, 62])
    assert_allclose(none[names].iloc[0], [0, 0, upper / (1 - upper)])
    every = mortality_ratio(data, "marital", "single", bands=[60, 62])
    assert_allclose(every[names].iloc[0], [np.inf, (1 - upper) / upper, np.inf])
