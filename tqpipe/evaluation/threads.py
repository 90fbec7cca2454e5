"""One BLAS thread, because the rounding of a matrix product depends on how many threads share it."""

import sys
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneBlasThread:
    """A context that several threads may be in at once; the last to leave restores the user's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = self._modules = 0
        self._libraries: Any = None
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                # Finding the libraries takes milliseconds, and only an import can add one.
                if self._modules != len(sys.modules):
                    self._libraries = ThreadpoolController().select(user_api="blas")
                    self._modules = len(sys.modules)
                self._limiter = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limiter.restore_original_limits()


one_blas_thread = _OneBlasThread()
