"""Fits give the results that the release gave, as fits.jsonl records them.

A failure here means that a user's numbers or labels have changed. Mend the code, not the record.
The wording of notes is not compared. A case with no record is not compared either, so the contract
suite can grow; record.py adds the missing records from a release.
"""

import json
import re
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from . import cases

LINES = Path(__file__).with_name("fits.jsonl").read_text(encoding="utf-8").splitlines()
RECORDS = {record["case"]: record for record in map(json.loads, LINES)}
FITTERS = cases.fitters()

#: A number that stands alone, and so is not a part of a label such as year[T.2004].
NUMBER = re.compile(r"(?<![^|\s])(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)(?![^|\s,])")

# In the cases below, the release itself gives different results on different processors.

#: The relative tolerance for summaries that print more digits than the fit determines.
ROUGH_SUMMARIES = {
    # The likelihood is nearly flat in a second bilinear term, so rounding moves the optimiser's last
    # step. The estimates still agree to a thousandth of a standard error.
    "factors-uneven": 1e-3,
    "lilee-labels": 1e-3,
    "rh(cohort=free) | long": 1e-3,
    # The men's own loadings sum to almost 0, so scaling them to sum to 1 magnifies that rounding.
    "lilee-staggered": 1e-2,
    # The intercept at year 0 is ill-conditioned, and is printed with nine digits.
    "log(m) ~ age + year + I(year**2) + I(year**3) | single": 1e-5,
}
#: That scaling also moves the standard errors of mult2 and the forecast's intervals. And each sex's own
#: index has arbitrary values in the years that the sex lacks, which no cell identifies.
ILL_SCALED = "lilee-staggered"
#: Three coefficients are equally good to set to 0, so rounding decides the order in which they are listed.
TIED_CONSTRAINTS = "log(m) ~ sex*C(year) + sex:C(age) | staggered"


@cache
def fitted(name):
    return FITTERS[name]()


def test_every_further_formula_has_a_record():
    assert [name for name in FITTERS if " | " in name and name not in RECORDS] == []


@pytest.mark.parametrize("name", RECORDS)
def test_estimates(name):
    fit, record = fitted(name), RECORDS[name]
    assert cases.names_of(fit) == record["names"]
    assert fit.llf == pytest.approx(record["llf"], rel=1e-8)
    assert fit.df_model == pytest.approx(record["df_model"], abs=1e-3)

    params, bse = np.array(record["params"], float), np.array(record["bse"], float)
    rough = fit.params.index.str.startswith("mult2") & (name == ILL_SCALED)
    assert_allclose(fit.bse[~rough], bse[~rough], rtol=1e-3, atol=1e-12)
    assert_allclose(fit.bse[rough], bse[rough], rtol=3e-2)
    # A parameter with no standard error is at a bound, or is set by a constraint.
    tolerance = np.where(bse > 0, 1e-3 * bse, 1e-6 * np.abs(params) + 1e-12)
    if name == ILL_SCALED:
        tolerance[np.isnan(bse) | (fit.params.index == "mult2.year[2003]")] = np.inf
    moved = ~(np.abs(fit.params - params) <= tolerance)
    assert not moved.any(), fit.params.to_frame("now").assign(released=params, bse=bse)[moved]

    now, released = cases.prediction_of(fit), record["prediction"]
    assert_allclose(now["se"], released["se"], rtol=1e-3)
    shift = np.subtract(now["predicted"], released["predicted"])
    assert (np.abs(shift) <= 1e-3 * np.array(released["se"])).all()


def same_number(now, released, rtol):
    """Say whether two printed numbers differ by at most 1 in the last digit, or by `rtol`."""
    now, released = Decimal(now), Decimal(released)
    # Trailing zeros are not printed, so the longer number shows the precision.
    last_digit = min(now.as_tuple().exponent, released.as_tuple().exponent)
    if last_digit == 0:  # counts, ages and years
        return now == released
    return abs(now - released) <= max(Decimal(10) ** last_digit, Decimal(rtol) * abs(released))


def same_row(now, released, rtol):
    now, released = NUMBER.split(now), NUMBER.split(released)
    if now[::2] != released[::2]:
        return False
    return all(same_number(*pair, rtol) for pair in zip(now[1::2], released[1::2], strict=True))


def in_released_order(coefficients, released):
    """Undo the grouping of a moving law's coefficients by component."""
    order = [row.partition("|")[0] for row in released]
    return sorted(coefficients, key=lambda row: order.index(row.partition("|")[0]))


@pytest.mark.parametrize("name", RECORDS)
def test_summary(name):
    now, released = cases.summary_of(fitted(name)), RECORDS[name]["summary"]
    assert now["title"] == released["title"]
    # The fitted rates are now written mx, qx and dx, since m is also a parameter of many laws.
    now["equation"] = re.sub(r"(Fitted: [mqd]|-ln\(1 - q)x", r"\1", now["equation"])
    if name == TIED_CONSTRAINTS:
        assert sorted(now["equation"][:-1].split(", ")) == sorted(
            released["equation"][:-1].split(", ")
        )
    else:
        assert now["equation"] == released["equation"]
    rtol = ROUGH_SUMMARIES.get(name, 0)
    if fitted(name).summary().over_time:
        now["tables"][-1] = in_released_order(now["tables"][-1], released["tables"][-1])
    assert list(map(len, now["tables"])) == list(map(len, released["tables"]))
    for ours, theirs in zip(now["tables"], released["tables"], strict=True):
        assert [rows for rows in zip(ours, theirs, strict=True) if not same_row(*rows, rtol)] == []


@pytest.mark.parametrize("name", [name for name in RECORDS if "forecast" in RECORDS[name]])
def test_forecast(name):
    now, released = cases.forecast_of(fitted(name)), RECORDS[name]["forecast"]
    assert (now["year"], now["age"]) == (released["year"], released["age"])
    assert_allclose(now["predicted"], released["predicted"], rtol=1e-4)
    for end in ("ci_lower", "ci_upper"):
        assert_allclose(now[end], released[end], rtol=3e-2 if name == ILL_SCALED else 1e-4)
