"""How a fit's standard errors are computed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Vector
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.selection import with_time
from mortlaw.errors import DataError, MortlawError, check_choice, suggestion
from mortlaw.estimation.problem import Problem

#: Each kind of covariance, with the settings that it takes.
_SETTINGS = {
    "nonrobust": [],
    "HC0": [],
    "HAC": ["maxlags"],
    "cluster": ["groups", "use_correction", "use_t"],
}


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """The arguments of `fit` that bear on the covariance.

    Attributes
    ----------
    groups : object
        The clusters as they were given; after `for_problem`, a number for each fitted cell.
    """

    cov_type: str = "nonrobust"
    scale: str | float | None = None
    maxlags: int | None = None
    groups: Any = None
    use_correction: bool = True
    use_t: bool = False

    @classmethod
    def of(
        cls,
        cov_type: str = "nonrobust",
        scale: str | float | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> "CovarianceOptions":
        """Check the arguments of `fit`."""
        cov_type, given = {"hc0": "HC0", "hac": "HAC"}.get(cov_type, cov_type), cov_kwds or {}
        check_choice("cov_type", cov_type, _SETTINGS)
        scale = "X2" if scale == "x2" else scale
        positive = isinstance(scale, int | float) and 0 < scale < np.inf
        if not (positive or scale in (None, "X2")):
            raise MortlawError(f"scale= takes 'X2' or a positive number, not {scale!r}.")
        for key in given:
            check_choice(f"setting for cov_type={cov_type!r}:", key, _SETTINGS[cov_type])
        lags = given.get("maxlags")
        if lags is not None and not (isinstance(lags, int | np.integer) and lags >= 0):
            raise MortlawError(f"maxlags takes a whole number, 0 or more, not {lags!r}.")
        if cov_type == "cluster" and given.get("groups") is None:
            raise MortlawError(
                "cov_type='cluster' needs the clusters, as in cov_kwds={'groups': 'year'}."
            )
        clusters = (
            given.get("groups"),
            bool(given.get("use_correction", True)),
            bool(given.get("use_t")),
        )
        return cls(cov_type, scale, None if lags is None else int(lags), *clusters)

    def for_problem(self, problem: Problem) -> "CovarianceOptions":
        """Return these errors for one model, with its cells' clusters numbered."""
        if problem.individual_likelihood and (self.cov_type == "HAC" or self.scale == "X2"):
            raise MortlawError(
                "Lives have no neighbours in age and no dispersion, so cov_type='HAC' and "
                "scale='X2' do not apply. Use cov_type='HC0', or 'cluster' if rows share a life."
            )
        if self.groups is None:
            return self
        codes = pd.factorize(_of_cells(self.groups, problem))[0]
        problem.cells.refuse(codes < 0, "The cluster is missing", "Give every row one.")
        if codes.max() < 1:
            raise DataError("All fitted rows are in one cluster. Choose groups that differ.")
        return replace(self, groups=codes.tolist())


def _of_cells(groups: Any, problem: Problem) -> Vector:
    """Return the cluster of each fitted cell, from a column's name, a Series or an array."""
    cells = problem.cells
    if problem.lives and not isinstance(groups, str):
        if not cells.lives:
            raise MortlawError(
                "These lives are tabulated, so give the clusters by a column's name."
            )
        return _of_cells(groups, replace(problem, cells=problem.lives, lives=None))[cells.table]
    if isinstance(groups, str):
        cells = with_time(cells, {name := our_name(groups, cells.columns)})
        if name not in cells:
            hint = suggestion(name, [*cells.covariates, "age"])
            raise DataError(f"groups names no column: {name!r}. {hint}")
        return cells[name]
    if isinstance(groups, pd.Series) and groups.index.is_unique and cells.labels.is_unique:
        groups = groups.reindex(cells.labels)
    values: Array = np.asarray(groups)
    if values.shape == (len(cells.labels),):
        return values[cells.rows]
    if values.shape == (len(cells),):  # the fitted rows alone, in the data's order
        return values[np.argsort(np.argsort(cells.rows))]
    raise DataError(
        f"groups has shape {values.shape} for {len(cells.labels):,} rows. Give one label for each "
        "row, or the name of a column."
    )
