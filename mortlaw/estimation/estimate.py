"""What an estimator returns."""

from dataclasses import dataclass

from mortlaw._typing import Array
from mortlaw.estimation.optimiser import Runs


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimated parameters, on the optimiser's scale.

    Attributes
    ----------
    settled : bool
        Whether the search came to rest.
    method : str
        Empty if `theta` minimises the loss; otherwise the estimator's name.
    spread : ndarray, optional
        Such an estimator's covariance per unit of dispersion, if it has one.
    df : float, optional
        Its effective number of parameters.
    """

    theta: Array
    settled: bool
    iterations: int
    method: str = ""
    spread: Array | None = None
    df: float | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, runs: Runs, row: int = 0) -> "Estimate":
        """Return the end of one run."""
        return cls(runs.theta[row], bool(runs.settled[row]), runs.iterations)
