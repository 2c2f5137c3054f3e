"""The model protocol, the response, losses, the optimiser, REML, covariance and residuals."""
