"""The summary of a law that moves over time: its first and last years, and what bounds mean."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"


def first_table(fit, **options):
    header, *rows = fit.summary(**options).over_time.data
    return pd.DataFrame(rows, columns=header)


def note_with(fit, code):
    (note,) = [note for note in fit.notes if note.code == code]
    return note


@pytest.fixture(scope="module")
def danish_men(denmark):
    return ml.fit(f"{MIXTURE} ~ year(carriere)", denmark.query("sex == 'male'"), ages=(0, 90))


def test_the_values_are_the_law_parameters_in_the_first_and_last_year(danish_men):
    table = first_table(danish_men)
    expected = danish_men.law_params({"year": [1974, 2012]})
    assert list(table["component"] + "." + table["parameter"]) == list(expected.columns.repeat(2))
    assert list(table["year"]) == ["1974", "2012"] * 9
    assert_allclose(table["estimate"].astype(float), expected.T.to_numpy().ravel(), rtol=1e-4)
    assert table["std err"][2] == "at bound"


def test_halfway_is_the_first_year_with_half_of_the_change_within_the_data(danish_men):
    path = danish_men.law_params(distinct=True)
    progress = (path - path.iloc[0]) / (path.iloc[-1] - path.iloc[0])
    halfway = first_table(danish_men)["halfway"][1::2].astype(int)
    assert list(halfway) == list((progress >= 0.5).idxmax())


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"scale": "X2"}])
def test_errors_and_intervals_are_those_of_a_baseline_at_that_year(men, options):
    table = first_table(ml.fit("gompertz ~ year(linear)", men, **options), alpha=0.1)
    for year, rows in table.groupby("year"):
        moved = ml.fit("gompertz ~ elapsed", men.assign(elapsed=men["year"] - int(year)), **options)
        names = list(rows["component"] + "." + rows["parameter"])
        assert_allclose(rows["std err"].astype(float), moved.bse[names], rtol=6e-3)
        ends = rows[["[0.05", "0.95]"]].astype(float)
        assert_allclose(ends, moved.conf_int(0.1).loc[names], rtol=2e-4)


def test_errors_at_a_bound_are_those_of_the_fit_without_it(men):
    free = ml.fit("gompertz ~ year(linear)", men)
    highest = free.law(year=2012).params["gompertz.m"] - 0.01
    bounded = ml.fit(f"gompertz(m=[60, {highest}]) ~ year(linear)", men)
    errors = first_table(bounded)["std err"]
    assert errors[1] == "at bound"
    expected = first_table(free)["std err"].drop(1).astype(float)
    assert_allclose(errors.drop(1).astype(float), expected, rtol=0.02)
    assert float(errors[0]) > 1.1 * bounded.bse["gompertz.m"]
    assert "year=2012" in note_with(bounded, "formula_bound_binds")


def test_each_of_a_few_groups_has_its_own_years(denmark):
    data = denmark.query("50 <= age < 90 and year >= 2000 and (sex == 'male' or year >= 2004)")
    table = first_table(ml.fit("gompertz; m ~ sex * year(linear)", data))
    assert list(table["group"]) == ["sex=female"] * 3 + ["sex=male"] * 3
    assert list(table["year"]) == ["2004", "2012", "all", "2000", "2012", "all"]
    assert "halfway" not in table


def test_of_many_groups_the_reference_is_shown(men):
    fit = ml.fit("gompertz ~ region + year(linear)", men.assign(region=(men["age"] % 6).map(str)))
    assert set(first_table(fit)["group"]) == {"region=0"}
    assert "values at region=0" in str(fit.summary())


def test_lives_with_a_continuous_covariate():
    generator = np.random.default_rng(1)
    year, entry = generator.integers(2000, 2010, 800), generator.uniform(60, 80, 800)
    time = generator.exponential(12 * np.exp((70 - entry) / 10))
    lives = pd.DataFrame({"entry": entry, "exit": entry + time.clip(0, 10), "died": time < 10})
    lives = lives.assign(joined=year, score=generator.normal(size=800))
    table = first_table(ml.fit("gompertz; hazard ~ score + joined(linear)", lives))
    assert list(table["joined"]) == ["all", "all", "2000", "2009"]


def test_a_two_stage_fit_has_values_and_no_errors(men):
    table = first_table(ml.fit("gompertz ~ year(carriere)", men, method="two-stage"))
    assert list(table) == ["component", "parameter", "year", "estimate", "halfway"]


def test_a_law_that_does_not_move_has_no_such_table(men, one_year):
    for fit in (ml.fit("makeham", men), ml.fit("gompertz ~ C(year)", one_year, ages=(50, 90))):
        assert len(fit.summary().tables) == 2


def test_the_coefficients_are_grouped_by_component(danish_men):
    names = [row[0] for row in danish_men.summary().tables[-1].data[1:]]
    assert set(danish_men.params.index) <= set(names)
    prefixes = pd.Series([name.split(".")[0] for name in names])
    groups = prefixes[prefixes != prefixes.shift()]
    assert list(groups) == ["weibull", "invweibull", "gompertz", "weight"]
    assert "\ninvweibull\n  invweibull.weight " in str(danish_men.summary())


def test_every_format_has_the_table(danish_men):
    summary = danish_men.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert text.index("first and the last fitted year") < text.index("84.278")
        assert text.index("84.278") < text.index("halfway:") < text.index("weibull.year.a")
    assert all("padding" in cell for cell in re.findall("<t[dh] [^>]*>", summary.as_html()))
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert ["gompertz", "m", "2012", "84.278"] in [row[:4] for row in rows]


def test_the_labels_of_groups_are_escaped(men):
    data = men.assign(area=np.where(men["age"] % 2, "<b>", "50%_"))
    summary = ml.fit("gompertz ~ area + year(linear)", data).summary()
    assert "area=&lt;b&gt;" in summary.as_html() and "<b>" not in summary.as_html()
    assert r"area=50\%\_" in summary.as_latex()


def test_notes_say_what_each_bound_means(danish_men, moving):
    spread = note_with(danish_men, "component_spread_out")
    assert "weibull.m at year=1974" in spread and "childhood" in spread
    assert "weibull.year.b" in note_with(danish_men, "change_is_abrupt")
    assert ".inf" in note_with(moving, "no_levelling_off")


def test_a_term_that_vanishes_can_be_left_out(one_year):
    concave = one_year.assign(deaths=one_year["exposure"] * 1e-9 * one_year["age"] ** 4)
    fit = ml.fit("makeham", concave, ages=(30, 90))
    assert "constant.rate" in note_with(fit, "term_vanishes")
    assert ml.fit("gompertz", concave, ages=(30, 90)).llf == pytest.approx(fit.llf)
