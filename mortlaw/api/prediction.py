"""What `get_prediction` returns: predicted values with their standard errors and intervals."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import dense
from mortlaw.inference.attrs import with_notes
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.new_rows import NewData
from mortlaw.inference.notes import notes_on_intervals, notes_on_rates
from mortlaw.inference.prediction import predict


class Prediction:
    """Predictions with standard errors by the delta method, as `get_prediction` returns them.

    The errors and intervals measure the uncertainty of the fitted model. They do not include the
    chance variation of new deaths.

    Attributes
    ----------
    predicted : pandas.Series
        The predictions, with the index of the rows.
    se : pandas.Series
        Their standard errors.
    notes : list of str
        The notes on these values and their standard errors.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
    >>> fit = ml.fit("gompertz", data, ages=(60, 90))
    >>> prediction = fit.get_prediction([60, 70])
    >>> prediction.predicted.round(4).tolist()
    [0.0129, 0.0334]
    >>> prediction.se.round(4).tolist()
    [0.0002, 0.0003]
    """

    def __init__(self, fit: Fit, newdata: NewData | None, which: str) -> None:
        predicted, jacobian = predict(fit, newdata, which, derivatives=True)
        assert jacobian is not None
        self.predicted = with_notes(predicted, notes_on_rates(fit), notes_on_intervals(fit))
        self.se = pd.Series(fit.covariance.standard_errors(jacobian), predicted.index, name="se")
        self.notes: list[str] = self.predicted.attrs["notes"]

        self._fit = fit
        quantity = predicted.name
        self._domain = "weight" if quantity in ("qx", "sx", "dx") else "positive"
        self._total_gradient = jacobian.sum(axis=0) if quantity in ("deaths", "dx") else None

    @property
    def predicted_mean(self) -> Array:
        """The predictions as an array, under statsmodels' name."""
        return self.predicted.to_numpy()

    @property
    def se_mean(self) -> Array:
        """The standard errors as an array, under statsmodels' name."""
        return self.se.to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return a confidence interval for each prediction, as an array like statsmodels'.

        The intervals are symmetric on the logit scale for a probability, and otherwise on the log
        scale, so they never include impossible values.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        numpy.ndarray
            The lower and the upper limit of each row, with shape (rows, 2).

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
        >>> fit = ml.fit("gompertz", data, ages=(60, 90))
        >>> fit.get_prediction([60, 70]).conf_int().round(4)
        array([[0.0125, 0.0132],
               [0.0329, 0.034 ]])
        """
        critical = critical_value(self._fit, alpha)
        return wald(self.predicted_mean, self.se_mean, self._domain, critical)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with their standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha. They are those of `conf_int`.

        Returns
        -------
        pandas.DataFrame
            The columns `predicted`, `se`, `ci_lower` and `ci_upper`, with the index of the rows.
            The notes are in `attrs["notes"]`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
        >>> fit = ml.fit("gompertz", data, ages=(60, 90))
        >>> fit.get_prediction([65, 80], which="ex").summary_frame().round(2)
           predicted    se  ci_lower  ci_upper
        0      15.22  0.05     15.12     15.32
        1       6.72  0.04      6.64      6.81
        """
        lower, upper = self.conf_int(alpha).T
        columns = {
            "predicted": self.predicted_mean,
            "se": self.se_mean,
            "ci_lower": lower,
            "ci_upper": upper,
        }
        return with_notes(pd.DataFrame(columns, self.predicted.index), self.notes)

    def total(self, alpha: float = 0.05) -> pd.Series:
        """Return the sum of the expected deaths, with its standard error and confidence interval.

        The prediction must be of "deaths" or "dx". The error is that of the expected total, and
        does not include the chance variation of the actual deaths.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval has level 1 - alpha. It is symmetric on the log scale.

        Returns
        -------
        pandas.Series
            `predicted`, `se`, `ci_lower` and `ci_upper`. The notes are in `attrs["notes"]`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
        >>> fit = ml.fit("gompertz", data, ages=(60, 90))
        >>> members = {"age": [65, 75], "exposure": [4000, 2500]}
        >>> fit.get_prediction(members, which="deaths").total().round().to_dict()
        {'predicted': 222.0, 'se': 2.0, 'ci_lower': 218.0, 'ci_upper': 225.0}
        """
        if self._total_gradient is None:
            raise MortlawError(
                f"total() adds up expected deaths, and a sum of {self.predicted.name} means "
                "nothing. Use get_prediction(..., which='deaths').total()."
            )
        value = self.predicted.sum()
        error = float(self._fit.covariance.standard_errors(self._total_gradient))
        critical = critical_value(self._fit, alpha)
        lower, upper = wald(np.array([value]), np.array([error]), "positive", critical)[0]
        total = pd.Series({"predicted": value, "se": error, "ci_lower": lower, "ci_upper": upper})
        return with_notes(total, self.notes)

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(max_rows=20, float_format="{:.5g}".format)
        return "\n".join([table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        """Return the table and its notes as HTML, for a notebook."""
        table = self.summary_frame().to_html(max_rows=20, border=0, float_format="{:.5g}".format)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div>{table}<ul>{notes}</ul></div>"


class AveragePrediction(Prediction):
    """The mean of the predictions for some rows, as a `Prediction` that has one row.

    `weights` has a value for each row, with a mean of 1. None weights the rows equally.
    """

    def __init__(self, fit: Fit, rows: NewData | None, which: str, weights: Numbers | None) -> None:
        super().__init__(fit, rows, which)
        by_row, jacobian = predict(fit, rows, which, derivatives=True)
        assert jacobian is not None
        count = len(by_row)
        values = np.ones(count) if weights is None else np.asarray(weights, float)
        if values.shape != (count,) or (values < 0).any() or not np.isclose(values.mean(), 1):
            raise MortlawError(
                f"agg_weights= takes a weight for each of the {count:,} rows, none negative and "
                "with a mean of 1. Divide your weights by their mean."
            )
        shares = values / count
        error = fit.covariance.standard_errors(dense(shares[None] @ jacobian))
        self.predicted = with_notes(
            pd.Series([shares @ by_row.to_numpy()], name=by_row.name), self.notes
        )
        self.se = pd.Series(error, name="se")

    def total(self, alpha: float = 0.05) -> pd.Series:
        """Raise a `MortlawError`, since an average has no total."""
        raise MortlawError("An average has no total. Leave out average= to use total().")
