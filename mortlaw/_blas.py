"""Keep BLAS to one thread while mortlaw computes.

Its matrices are small. NumPy and SciPy each bring a pool of threads that spin while they wait, and
with both awake a Lee-Carter fit takes several times as long.
"""

import threading
from contextlib import ContextDecorator
from functools import cached_property

from threadpoolctl import ThreadpoolController


class _OneThread(ContextDecorator):
    """Counts its users, so that the last to leave, from any thread, restores the setting."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneThread()
