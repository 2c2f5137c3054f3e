"""Likelihood-ratio tests between nested fits.

`testing` chooses the test that is valid. It uses `comparison` for the statistic, `nesting` to find
where the null hypothesis lies, and `boundary`, `split_bound` or `bootstrap` for the p-value.
"""
