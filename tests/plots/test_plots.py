"""What the figures show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"


def test_the_fit_plot_shows_the_data_and_components_that_add_up(us):
    fit = ml.fit(MIXTURE, us)
    _, ax = plt.subplots()
    assert fit.plot(ax=ax) is ax
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(lines["observed"], us["qx"])
    assert_allclose(
        np.nansum([lines[name] for name in MIXTURE.split(" + ")], axis=0), lines["fitted"]
    )
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("years", [[1950], [1950, 2000]])
def test_components_have_colours_of_their_own(moving, years):
    legend = moving.plot("fit", year=years).get_legend()
    entries = zip(legend.get_texts(), legend.legend_handles, strict=True)
    lines = {label.get_text(): handle for label, handle in entries}
    table_colours = {lines[f"year={year}"].get_color() for year in years}
    colours, styles = set(), set()
    for name in MIXTURE.split(" + "):
        labels = [name] if len(years) == 1 else [f"{name}, year={year}" for year in years]
        (colour,) = {lines[label].get_color() for label in labels}
        colours.add(colour)
        styles.add(tuple(lines[label].get_linestyle() for label in labels))
    assert len(colours) == 3 and not colours & table_colours
    (style_by_year,) = styles
    assert len(set(style_by_year)) == len(years)


def test_other_plots(moving, men):
    assert_allclose(
        moving.plot("residuals").lines[-1].get_ydata(),
        moving.resid_deviance / np.sqrt(moving.scale),
    )
    assert moving.plot("heatmap").collections[0].get_array().shape == (91, 11)
    assert [ax.get_xlabel() for ax in moving.plot("choice")] == ["age x", "ln x"]
    (panel,) = moving.plot("paths", names=["gompertz.m"])
    assert panel.lines[-1].get_ydata()[0] == pytest.approx(moving.params["gompertz.m.inf"])
    surface = ml.fit("leecarter", men)
    assert [ax.get_title() for ax in surface.plot()] == [
        "Age effect",
        "Age loading",
        "Period index",
    ]
    assert len(surface.forecast(10, 50, seed=1).plot(ages=[65, 80]).collections) == 6
    with pytest.raises(ml.MortlawError, match="moves in time"):
        surface.plot("paths")


def test_the_legend_keeps_groups_and_marks_apart(denmark):
    ax = ml.fit("siler ~ sex", denmark.query("year == 2008")).plot()
    labels = [each.get_text() for each in ax.get_legend().get_texts()]
    assert labels[:2] == ["sex=female", "sex=male"]
    assert {"95% band", "no deaths", "fitted open group"} < set(labels[2:])
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["sex=male"].get_xdata().max() == 98
    assert lines["no deaths"].get_ydata().min() > ax.get_ylim()[0]


def test_panels_are_titled_in_words(denmark):
    axes = ml.fit("leecarter ~ sex", denmark, ages=(60, 80)).plot()
    assert axes[-1].get_title() == "Period index\nsex male against female"
