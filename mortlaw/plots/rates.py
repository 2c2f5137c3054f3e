"""Figures of rates and residuals by age."""

from typing import Any

import numpy as np

from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.prediction import Prediction
from mortlaw.laws.algebra import Single
from mortlaw.plots.canvas import LABELS, matching, middle, one_panel, panels, some_tables, text
from mortlaw.predictors.causes import causes_of
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.law_rates import Curve

_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def fit_plot(fit: Fit, ax: Any, alpha: float, covariates: dict[str, Any]) -> Any:
    """Draw observed and fitted rates on a log scale, with a band and the components."""
    cells, target, ax = fit.setup.cells, fit.setup.target, one_panel(ax)
    tables, x = some_tables(cells, covariates), middle(cells)
    lowest, highest = np.inf, 0.0
    for index, (label, rows) in enumerate(tables):
        colour, seen = f"C{index}", rows[target.observed[rows] > 0]
        frame = cells.take(rows).to_frame().sort_values("age")
        band = Prediction(
            fit, frame, "qx" if target.quantity == "dx" else target.quantity
        ).summary_frame(alpha)
        ends = [
            band[end].to_numpy() * fit.fitted[rows] / band["predicted"].to_numpy()
            for end in ("ci_lower", "ci_upper")
        ]
        ax.plot(
            x[seen],
            target.observed[seen],
            "o",
            color=colour,
            markersize=3,
            alpha=0.55,
            label="observed" if not index else None,
        )
        ax.plot(x[rows], fit.fitted[rows], color=colour, label=label or "fitted")
        ax.fill_between(
            x[rows],
            *ends,
            color=colour,
            alpha=0.2,
            linewidth=0,
            label=None if index else f"{1 - alpha:.0%} band",
        )
        if len(tables) <= 2:
            for number, (name, share) in enumerate(_shares(fit, rows).items()):
                style = {"color": colour, "linestyle": _DASHES[number % 4], "linewidth": 1}
                ax.plot(x[rows], share * fit.fitted[rows], label=None if index else name, **style)
        shown = np.append(target.observed[seen], fit.fitted[rows][fit.fitted[rows] > 1e-7])
        lowest, highest = shown.min(initial=lowest), shown.max(initial=highest)
    ax.set(
        yscale="log", xlabel="age", ylabel=LABELS[target.quantity], ylim=(lowest / 4, highest * 2)
    )
    ax.set_title(text(fit.setup.formula.text), fontsize="medium", wrap=True)
    ax.legend(frameon=False, fontsize="small", ncols=1 + (len(tables) > 1), loc="upper center")
    return ax


def _shares(fit: Fit, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return each component's share of the deaths in each cell of one table."""
    predictor, cells = fit.predictor, fit.setup.cells
    if not isinstance(predictor, LawPredictor):
        return {}
    rates = predictor.on_cells
    if (
        (isinstance(rates.law.root, Single) and not rates.law.root.law.causes)
        or np.ptp(rates.profile[rows])
        or rates.observed is not None
    ):
        return {}
    values = rates.profiles.values(fit.theta[None])[0][:, rates.profile[rows[:1]]]
    start, end = cells.age[rows], cells.age[rows] + rates.width[rows]
    edges = np.union1d(start, end)
    deaths = {}
    for cause in causes_of(Curve(rates.law, values), edges):
        alive = cause.weight * np.exp(cause.log_sf)
        deaths[cause.name] = (
            alive[np.searchsorted(edges, start)] - alive[np.searchsorted(edges, end)]
        )
    total = np.maximum(sum(deaths.values()), 1e-300)
    return {name: np.where(each > 0, each / total, np.nan) for name, each in deaths.items()}


def _standardised(fit: Fit) -> np.ndarray:
    return fit.deviance_residuals / np.sqrt(fit.scale if fit.scale > 0 else 1)


def residual_plot(fit: Fit, ax: Any, covariates: dict[str, Any]) -> Any:
    """Draw standardised deviance residuals against age."""
    cells, ax = fit.setup.cells, one_panel(ax)
    mask = matching(cells, covariates)
    few = mask.sum() < 400
    ax.axhspan(-2, 2, color="0.92", label="within 2 standard deviations")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(
        middle(cells)[mask],
        _standardised(fit)[mask],
        "o",
        markersize=4 if few else 2,
        alpha=0.9 if few else 0.4,
    )
    ax.set(xlabel="age", ylabel="standardised residual")
    ax.legend(frameon=False, fontsize="small")
    return ax


def heat_map(fit: Fit, ax: Any, covariates: dict[str, Any]) -> Any:
    """Draw residuals by age and year; red is where more died than the model says."""
    cells = fit.setup.cells
    if "year" not in cells:
        raise MortlawError("A heat map needs a 'year' column. Use plot('residuals').")
    mask = matching(cells, covariates)
    (years, column), (ages, row) = (
        np.unique(np.asarray(cells[n])[mask], return_inverse=True) for n in ("year", "age")
    )
    if len(np.unique(row * len(years) + column)) < mask.sum():
        other = next(name for name in cells.keys if name != "year" and name not in covariates)
        raise MortlawError(
            f"A heat map shows one group. Say which, as in {other}={cells[other][0]!r}."
        )
    grid, ax = np.full((len(ages), len(years)), np.nan), one_panel(ax)
    grid[row, column] = _standardised(fit)[mask]
    limit = max(np.nanquantile(np.abs(grid), 0.99), 2)
    mesh = ax.pcolormesh(
        years, ages, grid, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="nearest"
    )
    ax.figure.colorbar(mesh, ax=ax, label="standardised residual", extend="both")
    ax.set(xlabel="year", ylabel="age")
    return ax


def choice_plot(fit: Fit, ax: Any, covariates: dict[str, Any]) -> Any:
    """Draw Chang's plots of the observed ln mu: a straight stretch suggests a law."""
    cells, target, axes = fit.setup.cells, fit.setup.target, panels(ax, 2)
    closed = np.isfinite(cells.width)
    mu = (
        target.observed
        if target.quantity == "mx"
        else -np.log1p(-(target.observed if target.quantity == "qx" else cells.probability()))
        / cells.width
    )
    for label, rows in some_tables(cells, covariates):
        rows = rows[closed[rows] & (mu[rows] > 0)]
        x = cells.age[rows] + cells.width[rows] / 2
        for panel, across in zip(axes, (x, np.log(x)), strict=True):
            panel.plot(across, np.log(mu[rows]), "o", markersize=3, label=label or None)
    axes[0].set(xlabel="age x", ylabel="ln mu", title="straight for Gompertz")
    axes[1].set(xlabel="ln x", ylabel="ln mu", title="straight for Weibull")
    if cells.keys:
        axes[0].legend(frameon=False, fontsize="small")
    return axes
