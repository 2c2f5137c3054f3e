"""Limit BLAS, the linear algebra library, to one thread while mortlaw computes.

mortlaw's matrices are small, so more threads do not help. NumPy and SciPy each have a pool of
threads that use the processor while they wait. With both pools active, a Lee-Carter fit takes
several times as long. Use `one_blas_thread` as a decorator or in a `with` statement.
"""

import threading
from contextlib import ContextDecorator
from functools import cached_property

from threadpoolctl import ThreadpoolController


class _BlasThreadLimit(ContextDecorator):
    """A context in which BLAS uses one thread. It may be nested, and entered from any thread.

    The limit applies to the whole process. So the first block to enter sets it, and the last block
    to exit restores the original setting.
    """

    def __init__(self) -> None:
        """Start with no active block."""
        self._lock = threading.Lock()
        self._active_blocks = 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        """The controller of the loaded BLAS libraries, cached because finding them is slow."""
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        """Set the limit, unless another block is already active."""
        with self._lock:
            if self._active_blocks == 0:
                self._limit = self._controller.limit(limits=1)
            self._active_blocks += 1

    def __exit__(self, *error: object) -> None:
        """Restore the original number of threads, if this is the last active block."""
        with self._lock:
            self._active_blocks -= 1
            if self._active_blocks == 0:
                self._limit.restore_original_limits()


one_blas_thread = _BlasThreadLimit()
