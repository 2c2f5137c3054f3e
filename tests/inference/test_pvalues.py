"""P-values are printed in one way."""

import numpy as np
import pytest

import mortlaw as ml
from mortlaw.inference.pvalues import format_pvalue


@pytest.mark.parametrize(
    ("p", "text"),
    [(1, "1"), (0.04321, "0.0432"), (2.5e-7, "2.5e-07"), (1e-17, "<1e-16"), (0, "<1e-16")],
)
def test_format(p, text):
    assert format_pvalue(p) == text


def test_a_missing_pvalue_is_blank():
    assert format_pvalue(np.nan) == ""


@pytest.mark.parametrize(
    ("p", "bound", "text"),
    [
        (0.04321, False, "p = 0.0432"),
        (0.0002, True, "p <= 0.0002"),
        (0.0, False, "p < 1e-16"),
        (1e-300, True, "p < 1e-16"),
        (np.nan, False, "no p-value"),
    ],
)
def test_a_likelihood_ratio_test_prints_its_pvalue(p, bound, text):
    assert f"{text} (chi2)" in repr(ml.LRTest(3.0, p, 1, "chi2", bound=bound))
