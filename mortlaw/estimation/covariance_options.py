"""The user's choice of standard errors: `cov_type`, `cov_kwds`, `scale` and `use_t`.

The keywords are checked here, first alone and then against a model. `covariance.py` applies them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Vector
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.selection import with_year_or_cohort
from mortlaw.data.weighting import check_frequencies
from mortlaw.errors import DataError, MortlawError, check_choice, suggestion
from mortlaw.estimation.lives import LOSSES_BY_LIFE
from mortlaw.estimation.problem import Problem

#: Each `cov_type`, with the keys that it takes in `cov_kwds`.
_COV_KWDS = {
    "nonrobust": [],
    "HC0": [],
    "HAC": ["maxlags"],
    "cluster": ["groups", "use_correction", "use_t"],
}


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """The keywords of `fit` that say how standard errors and intervals are computed.

    Attributes
    ----------
    cov_type : {"nonrobust", "HC0", "HAC", "cluster"}
        The kind of covariance.
    scale : "X2", float or None
        The dispersion. "X2" estimates it, and None leaves the choice to the loss.
    maxlags : int or None
        The bandwidth of "HAC"; None chooses it from the residuals.
    groups : object
        The clusters as the user gave them; after `for_problem`, a number for each fitted cell.
    use_correction : bool
        Whether a clustered covariance is corrected for a small number of clusters.
    use_t : bool or None
        Whether intervals and Wald tests use t and F. None uses them if the dispersion is estimated.
    """

    cov_type: str = "nonrobust"
    scale: str | float | None = None
    maxlags: int | None = None
    groups: Any = None
    use_correction: bool = True
    use_t: bool | None = None

    @classmethod
    def from_keywords(
        cls,
        cov_type: str = "nonrobust",
        scale: str | float | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> "CovarianceOptions":
        """Check the keywords of `fit`, and return them as options."""
        cov_type = {"hc0": "HC0", "hac": "HAC"}.get(cov_type, cov_type)
        check_choice("cov_type", cov_type, _COV_KWDS)

        scale = "X2" if scale == "x2" else scale
        is_positive = isinstance(scale, int | float) and 0 < scale < np.inf
        if not (is_positive or scale in (None, "X2")):
            raise MortlawError(f"scale= takes 'X2' or a positive number, not {scale!r}.")

        cov_kwds = cov_kwds or {}
        for key in cov_kwds:
            check_choice(f"setting for cov_type={cov_type!r}:", key, _COV_KWDS[cov_type])
        maxlags = cov_kwds.get("maxlags")
        if maxlags is not None and not (isinstance(maxlags, int | np.integer) and maxlags >= 0):
            raise MortlawError(f"maxlags takes a whole number, 0 or more, not {maxlags!r}.")
        if cov_type == "cluster" and cov_kwds.get("groups") is None:
            raise MortlawError(
                "cov_type='cluster' needs the clusters. Name their column, as in "
                "cov_kwds={'groups': 'year'}."
            )

        choices = {bool(choice) for choice in (use_t, cov_kwds.get("use_t")) if choice is not None}
        if len(choices) > 1:
            raise MortlawError("use_t= contradicts 'use_t' in cov_kwds. Give only one of them.")
        return cls(
            cov_type=cov_type,
            scale=scale,
            maxlags=None if maxlags is None else int(maxlags),
            groups=cov_kwds.get("groups"),
            use_correction=bool(cov_kwds.get("use_correction", True)),
            use_t=choices.pop() if choices else None,
        )

    def takes_weights_as_amounts(self, loss: str | None) -> bool:
        """Return whether any `weights=` of lives are sums of money, under these options."""
        is_robust = self.cov_type in ("HC0", "cluster") and self.scale != "X2"
        return is_robust and loss in LOSSES_BY_LIFE

    def for_problem(self, problem: Problem) -> "CovarianceOptions":
        """Check the options against a model, and return them with each cell's cluster numbered.

        By amounts, the errors are always robust.
        """
        if problem.lives:
            check_frequencies(problem.lives)
        if problem.by_amounts and not problem.options.weights_are_amounts:
            if self.cov_type == "HAC" or self.scale is not None:
                raise MortlawError(
                    "With amount=, the standard errors are robust by life, so neither scale= nor "
                    "cov_type='HAC' applies. Leave them out."
                )
            if self.cov_type == "nonrobust":
                return replace(self, cov_type="HC0")
        if problem.individual_likelihood and (self.cov_type == "HAC" or self.scale == "X2"):
            raise MortlawError(
                "cov_type='HAC' and scale='X2' need a table by age, so they do not apply to the "
                "likelihood of individual lives. Use cov_type='HC0', and also id= if several "
                "rows belong to one life."
            )
        if self.groups is None:
            return self
        codes = pd.factorize(_cluster_labels(self.groups, problem))[0]
        problem.cells.raise_where(codes < 0, "The cluster is missing", "Give every row a cluster.")
        if codes.max() < 1:
            raise DataError(
                "All the fitted rows are in one cluster, and clustered standard errors need at "
                "least two. Choose another column for 'groups'."
            )
        return replace(self, groups=codes.tolist())


def _cluster_labels(groups: Any, problem: Problem) -> Vector:
    """Return the cluster of each fitted cell, from a column's name, a Series or an array."""
    cells = problem.cells
    if isinstance(groups, str):
        name = resolve_column(groups, cells.columns)
        cells = with_year_or_cohort(cells, {name})
        if name not in cells:
            hint = suggestion(name, [*cells.covariates, "age"])
            raise DataError(f"The data have no column {name!r} to use as 'groups'. {hint}")
        return cells[name]

    if problem.lives:
        if not cells.lives:
            raise MortlawError(
                "This model sums the lives into a table, so it cannot take a cluster for each "
                "life. Give 'groups' as the name of a column."
            )
        # The labels are for the lives, and each spell takes the label of its life.
        by_life = _cluster_labels(groups, replace(problem, cells=problem.lives, lives=None))
        return by_life[cells.table]

    if isinstance(groups, pd.Series) and groups.index.is_unique and cells.labels.is_unique:
        groups = groups.reindex(cells.labels)
    labels: Array = np.asarray(groups)
    if labels.shape == (len(cells.labels),):  # one for each row of the data
        return labels[cells.rows]
    if labels.shape == (len(cells),):  # one for each fitted row, in the order of the data
        return labels[np.argsort(np.argsort(cells.rows))]
    raise DataError(
        f"'groups' has shape {labels.shape}, but the data have {len(cells.labels):,} rows. Give "
        "one label for each row, or the name of a column."
    )
