"""Run chunks of work in parallel with joblib, and show a progress bar."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw.errors import MortlawError

Item = TypeVar("Item")
Output = TypeVar("Output")


def chunked(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """Return consecutive chunks of `size` items; the last may be shorter."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def progress_bar(total: int, label: str, progress: bool | None, delay: float = 0) -> Any:
    """Return a tqdm progress bar that counts to `total`.

    `progress` shows or hides it. If `progress` is None, the bar shows only in a terminal or a
    notebook, and only after `delay` seconds.
    """
    from tqdm import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = interactive if progress is None else progress
    return tqdm(
        total=total, desc=label, disable=not shown, leave=False, delay=0 if progress else delay
    )


def parallel_map(
    work: Callable[[Sequence[Item]], list[Output]],
    chunks: Sequence[Sequence[Item]],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Output]:
    """Apply `work` to each chunk, and return the lists that it gives joined in order.

    Threads are preferred, since the work is mostly in NumPy and threads start at once.
    `joblib.parallel_config` can choose another backend. `label` names the progress bar.
    """
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise MortlawError(
            f"n_jobs takes a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    try:
        pool = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # Some backends can only return all the results at the end.
        pool = Parallel(n_jobs, prefer="threads")

    results: list[Output] = []
    total = sum(len(chunk) for chunk in chunks)
    with one_blas_thread, progress_bar(total, label, progress) as bar:
        outputs = pool(delayed(work)(chunk) for chunk in chunks)
        for chunk, output in zip(chunks, outputs, strict=True):
            results += output
            bar.update(len(chunk))
    return results
