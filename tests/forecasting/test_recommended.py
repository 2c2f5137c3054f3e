"""`ml.forecast`, straight from data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import mortlaw as ml
from mortlaw.cli import main
from mortlaw.notes import code_of


@pytest.fixture(scope="module")
def past(men):
    return men.query("year >= 1983").drop(columns="sex")


@pytest.fixture(scope="module")
def ahead(past):
    return ml.forecast(past, 20, seed=1)


def e65(forecast, year=2032, **group):
    return forecast.interval(lambda table: table.expectancy(65), year=year, **group)


def has_note(result, code, fact=""):
    """Return whether a result has a note with this code, and with `fact` in its text."""
    return any(code_of(note) == code and fact in note for note in result.notes)


def test_it_is_the_state_space_model_written_out(past):
    data = past.query("60 <= age < 75")
    D, E = (
        data.pivot(index="year", columns="age", values=v).to_numpy() for v in ("deaths", "exposure")
    )
    x, one, phi = np.arange(60.0, 75), np.eye(15), np.exp(-1 / 7)

    def m(r):
        return (1 + abs(r)) * np.exp(-abs(r))

    mu, u, a = np.full(15, 0.02), x + 8 * np.log1p(x), np.exp(-0.015 * (x - 50))
    d = u[:, None] - u
    C, W, M = np.exp(-abs(d) / 80), np.exp(-(d**2) / 8), m((x[:, None] - x) / 7)
    K, S = np.outer(a, a) * C, np.exp(-0.01) * m((x[:, None] - 1 - x) / 7) @ np.linalg.inv(M)
    F, H = (
        linalg.block_diag(one, phi * one, S, 1),
        np.hstack([one, 0 * one, one, np.zeros((15, 1))]),
    )
    F[:15, 15:30], F[:15, -1] = one, -mu
    Q = linalg.block_diag(0.013**2 * K, 0.011**2 * (1 - phi**2) * K, 0.08**2 * (M - S @ M @ S.T), 0)
    z = np.r_[np.log((W @ D.sum(0) + 0.5) / (W @ E.sum(0))) + mu * 15, np.zeros(30), 1]
    P, R = (
        linalg.block_diag(m(d / 15) + 0.02**2 * one, 0.011**2 * K, 0.08**2 * M, 1),
        1e-4 * (C + one),
    )
    for t in range(30):
        z, P = (F @ z, F @ P @ F.T + Q) if t else (z, P)
        f = E[t] * np.exp(H @ z)
        w = f * (5 + D[t]) / (5 + f)
        G = P @ H.T @ np.linalg.inv(H @ P @ H.T + R + np.diag(1 / w))
        z, P = z + G @ (np.log(w / f) + D[t] / w - 1), P - G @ H @ P
    G = P[-1] / (P[-1, -1] + max(0.15**2, (z[-1] - 1) ** 2 - 9 * P[-1, -1]))
    z, P = z + G * (1 - z[-1]), P - np.outer(G, P[-1])
    for _ in range(10):
        z, P = F @ z, F @ P @ F.T + Q

    forecast = ml.forecast(data, [2022], 8000, seed=1)
    assert_allclose(np.log(forecast.summary_frame("mx")["predicted"]), H @ z, atol=1e-7)
    spread = np.log(forecast.paths()).std(axis=1) / np.sqrt(np.diag(H @ P @ H.T + R))
    assert 0.97 < spread.min() < spread.max() < min(1.06 * spread.min(), 1.3)


def test_its_tables_and_paths_agree(ahead, past):
    frame, paths = ahead.summary_frame("mx", 0.2).set_index(["year", "age"]), ahead.paths()
    assert paths.shape == (20 * 40, 1000) and paths.index.equals(frame.index)
    assert_allclose(paths.quantile(0.9, axis=1), frame["ci_upper"])
    cohort = ahead.life_table(cohort=1945).to_frame().set_index("age")["mx"]
    assert cohort[80] == pytest.approx(frame.loc[(2025, 80), "predicted"])
    assert cohort[60] == pytest.approx(
        past.query("year == 2005 and age == 60").eval("deaths / exposure").item(), rel=0.1
    )
    assert pickle.loads(pickle.dumps(ahead)).summary_frame().equals(ahead.summary_frame())
    assert ml.forecast(past.sample(frac=1, random_state=1), 20, seed=1).paths().equals(paths)
    assert has_note(ahead, "default_improvement") and len(ahead.plot(which="qx").lines) == 12


def shapes(past):
    fives = past.assign(age=past["age"] // 5 * 5).groupby(["year", "age"], as_index=False).sum()
    periods = (
        fives.assign(year=(fives["year"] - 1983) // 5 * 5 + 1983)
        .groupby(["year", "age"], as_index=False)
        .sum()
    )
    rates = past[["year", "age"]].assign(mx=past["deaths"] / past["exposure"])
    return {
        "groups": fives,
        "rates": rates,
        "probabilities": rates.assign(qx=-np.expm1(-rates["mx"])).drop(columns="mx"),
        "holes": past.sample(frac=0.8, random_state=1).assign(width=1),
        "years": past.query("year % 3 == 2"),
        "periods": periods.assign(year_width=5),
    }


@pytest.mark.parametrize("shape", ["groups", "rates", "probabilities", "holes", "years", "periods"])
def test_other_shapes_of_the_same_data_give_much_the_same(shape, ahead, past):
    year = 2028 if shape == "periods" else 2030  # a period is labelled by its first year
    ours, theirs = e65(ml.forecast(shapes(past)[shape], [year], seed=1), year), e65(ahead, 2030)
    assert_allclose(ours, theirs, atol=0.6)


def test_the_oldest_ages_close(denmark):
    women = denmark.query("sex == 'female' and age >= 60")
    assert 1.8 < ml.forecast(women, 20, 5).life_table(year=2032).expectancy(99) < 3
    thin = women.assign(
        deaths=np.random.default_rng(1).binomial(women["deaths"].astype(int), 0.002),
        exposure=women["exposure"] / 500,
    )
    forecast = ml.forecast(thin, 20, 200, seed=1)
    rates = forecast.life_table(year=2032).to_frame().query("age >= 90")["mx"]
    assert (
        has_note(forecast, "oldest_ages_extrapolated")
        and rates.is_monotonic_increasing
        and rates.max() < 1
    )


def test_groups_are_forecast_alone_on_their_own_ages_and_years(denmark):
    data = denmark.query(
        "year >= 1990 and age >= 60 and (sex == 'female' or (year <= 2009 and age < 90))"
    )
    both, alone = ml.forecast(data, 2030, 5), ml.forecast(data.query("sex == 'male'"), 2030, 5)
    for table in ({"year": 2011}, {"year": 2030}, {"cohort": 1940}):
        assert_allclose(
            both.life_table(sex="M", **table).to_frame(), alone.life_table(**table).to_frame()
        )
    assert both.summary_frame().groupby("sex")["age"].max().tolist() == [99, 89]


def test_groups_that_cross_are_named(past):
    faster = past.assign(
        exposure=past["exposure"] * np.exp(0.03 * (past["year"] - 2012) - 0.06), club="a"
    )
    assert has_note(
        ml.forecast(pd.concat([faster, past.assign(club="b")]), 20, 5),
        "groups_cross",
        "club=a are below those of club=b",
    )


def test_a_pandemic_is_treated_as_temporary(past):
    later = past.assign(year=past["year"] + 9)
    struck = later.assign(deaths=later["deaths"] * np.where(later["year"] >= 2020, 1.15, 1))
    calm, ours, theirs = (
        e65(each, 2040)["predicted"]
        for each in (
            ml.forecast(later, 20, 5),
            ml.forecast(struck, 20, 5),
            ml.forecast(struck.assign(year=struck["year"] + 5), 20, 5),
        )
    )
    assert calm - ours < 0.7 * (calm - theirs)


def test_the_long_term_improvement_can_be_replaced(past):
    def late_fall(improvement):
        frame = ml.forecast(past, [2111, 2112], 1, improvement=improvement).summary_frame("mx")
        return -np.diff(np.log(frame["predicted"].to_numpy().reshape(2, -1)), axis=0)[0]

    by_age = {50: 0.03, 89: 0.01}
    expected = np.linspace(0.03, 0.01, 40)
    for given in (
        by_age,
        pd.Series(by_age),
        expected,
        pd.DataFrame({"age": [89, 50], "improvement": [0.01, 0.03]}),
    ):
        assert_allclose(late_fall(given), expected, atol=1e-4)
    assert_allclose(late_fall(0), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"improvement": 2}, "0.015 for 1.5%"),
        (lambda d: d, {"improvement": [0.01, 0.02]}, "each of the 40 ages"),
        (lambda d: d.query("year > 2010"), {}, "3 years or more"),
        (lambda d: d.query("year == 2000").drop(columns="year"), {}, "needs a 'year' column"),
        (lambda d: d.assign(year=d["year"] + (d["year"] > 2000) / 2), {}, "whole number of years"),
        (lambda d: d.query("year > 2000 or age % 5 == 0"), {}, "age groups differ"),
        (lambda d: d.assign(age=d["age"] * 12), {}, "age in years"),
    ],
)
def test_what_gives_no_forecast_is_refused(change, options, message, past):
    with pytest.raises(ml.MortlawError, match=message):
        ml.forecast(change(past), 10, **options)


def test_a_backtest_scores_it_beside_formulas(men):
    table = ml.backtest([ml.forecast, "ml.forecast", "leecarter"], men, log=True)
    train, test = men.query("year <= 2002"), men.query("year > 2002")
    predicted = ml.forecast(train, 10, 1).summary_frame("mx").merge(test, on=["year", "age"])
    assert_allclose(
        table["MAE"][:2], np.abs(np.log(predicted.eval("predicted * exposure / deaths"))).mean()
    )
    assert table["MAE"][0] < table["MAE"][2]


def test_the_command_runs_it(tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("rates.csv", "fans.png")]
    assert (
        main(
            [
                "forecast",
                "denmark",
                "--ages",
                "60-99",
                "--to",
                "2020",
                "--nsim",
                "50",
                "--table",
                files[0],
                "--plot",
                files[1],
            ]
        )
        == 0
    )
    assert "Life expectancy, with 95% intervals" in capsys.readouterr().out
    theirs = ml.forecast(ml.datasets.load("denmark"), 2020, 50, 0, ages=(60, 99)).summary_frame(
        "mx"
    )
    assert_allclose(pd.read_csv(files[0]).iloc[:, 1:], theirs.iloc[:, 1:])
    assert (tmp_path / "fans.png").stat().st_size > 10_000


def open_from(top, data):
    ages = data["age"].clip(upper=top)
    pooled = data.groupby(["year", ages])[["deaths", "exposure"]].sum().reset_index()
    return pooled.assign(width=np.where(pooled["age"] == top, np.inf, 1))


@pytest.mark.parametrize("top", [80, 85])
def test_an_open_group_improves_as_its_single_ages_do(top, denmark):
    data = denmark.query("sex == 'female' and year >= 1983 and age >= 50")
    gains = [
        np.diff([forecast.life_table(year=year).expectancy(65) for year in (2013, 2045)])
        for forecast in (ml.forecast(each, 2045, 2) for each in (open_from(top, data), data))
    ]
    assert gains[0] == pytest.approx(gains[1], rel=0.25)


@pytest.mark.parametrize(("top", "noted"), [(70, True), (85, False)])
def test_a_young_open_group_is_noted_in_the_table(top, noted, denmark):
    data = open_from(top, denmark.query("sex == 'female' and year >= 1983 and age >= 50"))
    table = ml.forecast(data, 2045, 2).life_table(year=2045)
    assert has_note(table, "young_open_group", str(top) if noted else "") == noted


def test_a_distant_past_does_not_set_the_drift_multiplier():
    data = ml.datasets.load("us_ssa").query("sex == 'female' and 50 <= age < 90")
    still = pd.concat([data.query("year == 1900").assign(year=year) for year in range(1750, 1900)])
    ours, theirs = (
        ml.forecast(each, 40, 2).life_table(year=2047) for each in (pd.concat([still, data]), data)
    )
    assert ours.expectancy(65) == pytest.approx(theirs.expectancy(65), abs=0.1)


def test_rising_mortality_is_described_as_a_yearly_percentage(past):
    rates = np.exp(0.1 * past["age"] - 10 + 0.014 * (past["year"] - 2000))
    rising = past.assign(deaths=past["exposure"] * rates)
    assert has_note(ml.forecast(rising, 5, 2), "atypical_improvement", "a rise in mortality")
    assert not has_note(ml.forecast(rising, 5, 2, improvement=0.01), "atypical_improvement")
