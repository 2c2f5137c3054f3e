"""Forecasts of mortality by simulation, from a fitted model or straight from data.

`forecast.py` has the result that users see. Its simulated rates come from `fitted.py` for a fitted
model, or from `statespace/` for `mortlaw.forecast`. Models build their own simulations from the
tools in `paths.py` and `series.py`.
"""
