"""A fit's notes advise one refit, and following that advice removes them."""

import re

import numpy as np
import pandas as pd
import pytest

import mortlaw as ml

from ..contract.test_lives import lives

OVERDISPERSED, SERIAL = "overdispersion", "serial_correlation"
UNDERSMOOTHED = "smoothness_ignores_overdispersion"
#: The codes of the notes that a refit can remove.
CORRECTABLE = {
    OVERDISPERSED,
    SERIAL,
    UNDERSMOOTHED,
    "few_clusters",
    "saturated_clusters",
    "scale_unreliable",
    "weights_count_as_lives",
}


def codes(notes):
    return {getattr(note, "code", "") for note in notes}


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def advised_keywords(notes):
    """Return the keywords of the only refit that some notes advise."""
    (advice,) = re.findall(r"[Rr]efit with (.*?)\.(?: |$)", "\n".join(notes), flags=re.M)
    return eval(f"dict({advice})")


@pytest.fixture(scope="module")
def frames(men):
    rng = np.random.default_rng(1)
    recent = men.query("year >= 2001")
    noise = rng.gamma(50, 1 / 50, len(recent))
    smooth = ml.fit("gompertz", recent).predict(which="deaths")
    age = rng.integers(20, 95, 6000)
    expected = 0.5 * np.exp((age - 95) / 6)
    members = pd.DataFrame({"age": age, "deaths": rng.poisson(expected)})
    return {
        "men": recent.assign(band=recent["age"] % 7),
        "noisy": recent.assign(deaths=rng.poisson(smooth * noise)),
        "clean": recent.assign(deaths=rng.poisson(smooth)),
        "sparse": members.assign(id=members.index, exposure=1.0),
        "lives": lives().assign(pension=rng.uniform(1e3, 1e4, len(lives()))),
    }


@pytest.mark.parametrize(
    ("formula", "data", "options", "expected"),
    [
        ("gompertz", "noisy", {}, {OVERDISPERSED}),
        ("gompertz", "noisy", {"loss": "binomial"}, {OVERDISPERSED}),
        ("gompertz", "men", {}, {OVERDISPERSED, SERIAL}),
        ("gompertz", "men", {"scale": 1.5}, {OVERDISPERSED, SERIAL}),
        ("gompertz", "men", {"loss": "log"}, {SERIAL}),
        ("gompertz", "men", {"loss": "negbin"}, {SERIAL}),
        ("gompertz", "men", {"cov_type": "HC0"}, {SERIAL}),
        ("gompertz", "clean", clustered("year"), {"few_clusters"}),
        ("gompertz", "men", clustered("band"), {"few_clusters", SERIAL}),
        ("log(m) ~ age + C(year)", "men", clustered("year"), {"saturated_clusters", "few_clusters", OVERDISPERSED}),
        ("log(m) ~ s(age)", "men", {}, {OVERDISPERSED, SERIAL}),
        ("logit(q) ~ s(age)", "noisy", {}, {OVERDISPERSED}),
        ("log(m) ~ s(age)", "men", {"scale": "X2"}, {SERIAL, UNDERSMOOTHED}),
        ("log(m) ~ s(age)", "noisy", clustered("year"), {"few_clusters", UNDERSMOOTHED}),
        ("constant", "sparse", {}, {OVERDISPERSED}),
        ("constant", "sparse", {"scale": "X2"}, {"scale_unreliable"}),
        ("gompertz", "lives", {"weights": "pension"}, {"weights_count_as_lives"}),
        ("gompertz; hazard ~ sex", "lives", clustered("sex"), {"saturated_clusters", "few_clusters"}),
    ],
)  # fmt: skip
def test_one_refit_removes_the_notes(frames, formula, data, options, expected):
    fit = ml.fit(formula, frames[data], **options)
    assert codes(fit.notes) & CORRECTABLE == expected
    assert ("refit_advice" in codes(fit.notes)) == (len(expected) > 1)
    keywords = advised_keywords(fit.notes)
    assert advised_keywords(fit.get_prediction().notes) == keywords

    if keywords.get("cov_kwds"):  # The advice has "..." for the user's own clusters.
        keywords["cov_kwds"] |= options["cov_kwds"]
    refit = ml.fit(formula, frames[data], **options | keywords)
    assert not codes(refit.notes) & {*CORRECTABLE, "refit_advice"}


@pytest.mark.parametrize("data", ["noisy", "men"])
def test_the_negative_binomial_can_replace_the_scale(frames, data):
    notes = ml.fit("gompertz", frames[data]).notes
    assert "loss='negbin' in place of scale='X2'" in " ".join(notes)
    keywords = advised_keywords(notes) | {"scale": None, "loss": "negbin"}
    assert not codes(ml.fit("gompertz", frames[data], **keywords).notes) & CORRECTABLE


def test_the_advice_on_a_bootstrap_removes_its_note(frames):
    notes = ml.fit("gompertz", frames["noisy"]).bootstrap(2, seed=1).notes
    assert "overdispersion_not_simulated" in codes(notes) and "scale='X2'" in notes[-1]
    refit = ml.fit("gompertz", frames["noisy"], scale="X2")
    assert "overdispersion_not_simulated" not in codes(refit.bootstrap(2, seed=1).notes)


def test_a_bootstrap_that_misses_two_things_gets_one_piece_of_advice(frames):
    *_, first, second, advice = ml.fit("gompertz", frames["men"]).bootstrap(2, seed=1).notes
    assert first.code == "overdispersion_not_simulated"
    assert second.code == "serial_correlation_not_simulated"
    assert advice.code == "refit_advice" and "cov_type='HAC'" in advice


def test_the_advice_on_a_likelihood_ratio_test_removes_its_note(frames):
    def notes(**options):
        formulas = "gompertz", "gompertz ~ year(linear)"
        return ml.lr_test(*(ml.fit(f, frames["noisy"], **options) for f in formulas)).notes

    (note,) = notes()
    assert note.code == OVERDISPERSED and "scale='X2'" in note
    assert notes(scale="X2") == ()
