"""Li and Lee's model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.notes import code_of


@pytest.fixture(scope="module")
def both(denmark):
    return denmark.query("50 <= age <= 89")


def leading(matrix):
    left, size, right = np.linalg.svd(matrix, full_matrices=False)
    return size[0] * np.outer(left[:, 0], right[0])


def test_least_squares_are_two_rounds_of_svds(both, log_rates):
    centred = [
        m - m.mean(axis=1, keepdims=True)
        for m in (log_rates(rows) for _, rows in both.groupby("sex"))
    ]
    rest = [each - leading(np.mean(centred, axis=0)) for each in centred]
    fit = ml.fit("lilee ~ sex", both, "log")
    assert fit.objective == pytest.approx(
        sum(((each - leading(each)) ** 2).sum() for each in rest), rel=1e-5
    )
    assert fit.converged and fit.bse.notna().all()


def test_ratios_settle_where_separate_trends_cross(both):
    def log_ratios(forecast):
        frame = forecast.summary_frame("mx").pivot(
            index=["year", "age"], columns="sex", values="predicted"
        )
        return np.log(frame["male"] / frame["female"]).unstack()

    coherent, apart = (
        ml.fit(f"{model} ~ sex", both).forecast([2400, 2500], 2) for model in ("lilee", "leecarter")
    )
    ratios = log_ratios(coherent)
    assert_allclose(ratios.loc[2400], ratios.loc[2500], atol=1e-3)
    assert (ratios > 0).all(axis=None) and not any("lilee ~" in note for note in coherent.notes)
    crossed = (log_ratios(apart).loc[2500] < 0).sum()
    assert crossed and any(
        code_of(note) == "groups_cross" and "'lilee ~ sex'" in note for note in apart.notes
    )


@pytest.mark.parametrize("formula", ["lilee", "lilee ~ sex; age ~ 1", "lilee ~ age"])
def test_it_needs_groups(formula, both):
    with pytest.raises(ml.FormulaError, match="lilee"):
        ml.fit(formula, both)
