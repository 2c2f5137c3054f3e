"""The one format in which p-values are printed, in summaries, tables, tests and notes."""

import math

#: A p-value below this is printed as an inequality. No approximation to a null distribution is
#: accurate so far into its tail, and the value may have underflowed to 0.
_SMALLEST_PRINTED = 1e-16


def format_pvalue(p: float) -> str:
    """Return a p-value with three significant digits, "<1e-16" if it is smaller, or "" for NaN.

    Examples
    --------
    >>> [format_pvalue(p) for p in (0.04321, 2.5e-7, 0.0)]
    ['0.0432', '2.5e-07', '<1e-16']
    """
    if math.isnan(p):
        return ""
    return f"<{_SMALLEST_PRINTED:g}" if p < _SMALLEST_PRINTED else f"{p:.3g}"


def pvalue_statement(p: float, upper_bound: bool = False) -> str:
    """Return a p-value as it is written in a sentence, such as "p = 0.0432" or "p < 1e-16".

    With `upper_bound`, the p-value is only known to be at most `p`, as in "p <= 0.0002".
    """
    if math.isnan(p):
        return "no p-value"
    if p < _SMALLEST_PRINTED:
        return f"p < {_SMALLEST_PRINTED:g}"
    return f"p {'<=' if upper_bound else '='} {format_pvalue(p)}"
