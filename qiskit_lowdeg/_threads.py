"""Work is shared among threads by block or by group, and not inside the linear algebra."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, wraps
from operator import length_hint
from typing import Any, Generic, ParamSpec, TypeVar, cast

from threadpoolctl import ThreadpoolController

from qiskit_lowdeg._progress import counted, working

_P = ParamSpec("_P")
_S = TypeVar("_S")
_T = TypeVar("_T")
_controller = cache(ThreadpoolController)
THREADS = min(4, os.cpu_count() or 1)


class lazy(Generic[_T]):
    """A cached property. In Python 3.11 the standard one makes all instances wait for one lock."""

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _T:
        if instance is None:
            return cast(_T, self)
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


def in_threads(function: Callable[[_S], _T], items: Iterable[_S]) -> list[_T]:
    """Return the function of each item."""
    items = list(items)
    with ThreadPoolExecutor(THREADS) as pool:
        return list(counted(pool.map(function, items), function, len(items)))


def streamed(function: Callable[[_S], _T], items: Iterable[_S]) -> Iterator[_T]:
    """Yield the function of each item in order, holding only a few results at a time."""
    return counted(_in_order(function, items), function, length_hint(items))


def _in_order(function: Callable[[_S], _T], items: Iterable[_S]) -> Iterator[_T]:
    with ThreadPoolExecutor(THREADS) as pool:
        running: deque[Future[_T]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def small_matrices(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run with one BLAS thread: on matrices this small, more threads only wait for each other.

    Every long computation starts in such a function, so this is also where its progress is shown.
    """
    activity = "Planning" if "._planning." in function.__module__ else "Analysing"

    @wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with _controller().limit(limits=1, user_api="blas"), working(activity):
            return function(*args, **kwargs)

    return limited
