"""Summaries in every format."""

import csv
import io
import re

import mortlaw as ml


def test_summary_shows_everything_and_no_zeros(moving):
    for text in (
        moving.summary().as_text(),
        moving.summary().as_html(),
        moving.summary().as_latex(),
    ):
        assert not re.search(r"(?<![\d.])0\.0+(?![\d])", text)
        for words in (
            "gompertz.weight (derived)",
            "gompertz.B",
            "at a bound of their range",
            "t = year - 1900",
            "exp(exp(-m/sigma)",
        ):
            assert words in text
    assert "modal age at death" in repr(moving.model)


def test_users_text_stays_text(hostile):
    summary = hostile.summary(title="=1+1")
    assert (
        "<script>"
        not in summary.as_html() + hostile._repr_html_() + ml.anova(hostile, hostile)._repr_html_()
    )
    assert (
        r"\textless{}script\textgreater{}\$x\textasciicircum{}2\$ \& 100\%\_\textbackslash{}input"
        in summary.as_latex()
    )
    assert next(csv.reader(io.StringIO(summary.as_csv()))) == ["'=1+1"]
    hostile.plot().figure.canvas.draw()
