"""The bootstrap of a likelihood-ratio test fits the real and the simulated data alike."""

import numpy as np
import pytest

import mortlaw as ml
from mortlaw.api.results import fit_from_result
from mortlaw.inference.lrtest.bootstrap import NullDraws


@pytest.fixture(scope="module")
def steady(men):
    return ml.fit("gompertz", men.query("year % 3 == 0")).simulate(seed=3)


def test_a_short_search_serves_the_real_data_as_it_does_the_draws(steady):
    small, large = (
        fit_from_result(ml.fit(f, steady)) for f in ("gompertz", "gompertz ~ year(carriere)")
    )
    draws = NullDraws(small, large, 6, 1, None, False)
    # The statistic that is passed in came from a longer search, and must not be the one compared.
    assert draws.pvalue(np.inf, 19) == draws.pvalue(0, 19)
    assert draws.pvalue(np.inf, 19)[0] > 0.05


def test_the_short_search_finds_a_real_trend(men):
    data = men.query("year % 3 == 0")
    small, large = (ml.fit(f, data) for f in ("gompertz", "gompertz ~ year(carriere)"))
    assert ml.lr_test(small, large, bootstrap=19, seed=1).pvalue == 1 / 20
