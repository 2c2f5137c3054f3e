"""Turn the text of a formula into an immutable description of a model, without any data.

`presets.parse` is the entry point. `parser.py` applies the grammar, `terms.py` multiplies out the
terms and checks the function calls, and `spec.py` defines the result. `translations.py` explains
formulas that are written for R or patsy.
"""
