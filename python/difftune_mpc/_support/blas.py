"""Keeps BLAS to one thread while we work on small matrices.

Its threads gain nothing there, and after each call they spin on the cores that the runs need.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

# One entry for each caller that is inside, and the limit that the first of them set.
_inside: list[None] = []
_limits: list[Any] = []


@functools.cache
def _libraries() -> Any:
    # SciPy has a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The user's setting comes back when the last of several threads leaves."""
    _inside.append(None)
    try:
        if not _limits:
            _limits.append(_libraries().limit(limits=1))
        yield
    finally:
        _inside.pop()
        with contextlib.suppress(IndexError):
            while not _inside:
                _limits.pop().restore_original_limits()
