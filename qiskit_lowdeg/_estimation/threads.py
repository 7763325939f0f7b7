"""How many threads the linear algebra gets."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

_P = ParamSpec("_P")
_T = TypeVar("_T")
_controller = cache(ThreadpoolController)


def small_matrices(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run with one BLAS thread: on matrices this small, more threads only wait for each other."""

    @wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
