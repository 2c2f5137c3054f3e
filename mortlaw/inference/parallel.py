"""Spread chunks of work through joblib, with a progress bar."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw.errors import MortlawError

T = TypeVar("T")
Item = TypeVar("Item")


def chunked(items: Sequence[T], size: int) -> list[Sequence[T]]:
    """Cut a sequence into pieces."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def progress_bar(total: int, label: str, progress: bool | None, delay: float = 0) -> Any:
    """Return a bar. By default it shows only in a terminal or a notebook, after `delay` seconds."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (watched if progress is None else progress)
    return tqdm(
        total=total, desc=label, disable=hidden, leave=False, delay=0 if progress else delay
    )


def parallel_map(
    work: Callable[[Sequence[Item]], list[T]],
    chunks: Sequence[Sequence[Item]],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[T]:
    """Apply `work` to each chunk, and join the lists that it returns, in order.

    Threads are preferred, since batches spend their time in NumPy and threads need no start-up;
    `joblib.parallel_config` chooses any other backend.
    """
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise MortlawError(f"n_jobs takes a number of workers, or -1 for all, not {n_jobs!r}.")
    try:
        pool = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # a backend that can only return everything at the end
        pool = Parallel(n_jobs, prefer="threads")
    results: list[T] = []
    total = sum(map(len, chunks))
    with (
        one_blas_thread,
        progress_bar(total, label, progress) as bar,
    ):
        for chunk, part in zip(chunks, pool(delayed(work)(chunk) for chunk in chunks), strict=True):
            results += part
            bar.update(len(chunk))
    return results
