"""Fit any kind of model: the response, losses, optimiser, REML, covariance and residuals.

A `Problem` joins a model (a `Specification`) to its cells and a loss. `batches.estimate` minimises
the `Objective` of a problem, and a `Fit` holds the estimate with all that follows from it.
"""
