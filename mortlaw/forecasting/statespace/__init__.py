"""The state-space model behind `mortlaw.forecast`, and behind `model_error=` for fitted models.

`model.py` states the model, `history.py` arranges the data, and `filtering.py` estimates the state
and simulates from it. `recommended.py` and `model_error.py` are its two uses.
"""
