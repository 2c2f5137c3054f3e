import numpy as np
import pandas as pd
import pytest

import mortlaw as ml


@pytest.fixture(scope="session")
def channing():
    return ml.datasets.load("channing")


@pytest.fixture(scope="session")
def members():
    """Dated lives of 2000 to 2009 under Gompertz's law: m 85, sigma 10, and 0.4 more for men."""
    rng, size = np.random.default_rng(1), 3000
    male, entry, start = rng.random(size) < 0.5, rng.uniform(60, 85, size), rng.uniform(0, 6, size)
    due = rng.exponential(size=size) / np.exp(0.4 * male)
    death = 85 + 10 * np.log(np.exp((entry - 85) / 10) + due)
    end = np.minimum(start + death - entry, 10)
    return pd.DataFrame(
        {
            "sex": np.where(male, "male", "female"),
            "pension": rng.lognormal(9, 1, size).round(),
            "birth": 2000 + start - entry,
            "start": 2000 + start,
            "end": 2000 + end,
            "died": (end < 10).astype(int),
        }
    )
