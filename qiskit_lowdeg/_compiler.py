"""The one place where Numba is told how to compile the package's loops, and how to cache them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, NullCache

from qiskit_lowdeg._internals import drop_index, use_cache
from qiskit_lowdeg._progress import show_progress

_COMPILING = "Compiling the numerical kernels, which takes up to half a minute."
_NOT_KEPT = (
    "The compiled kernels cannot be stored, so each new process compiles them again. To keep "
    "them, set NUMBA_CACHE_DIR to a writable directory with free space."
)
_say_once = cache(show_progress)


class _OptionalCache(FunctionCache):
    """Numba's cache on disk, but a file that cannot be read or written only costs a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            loaded = super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            loaded = None
            drop_index(self)
        if loaded is None:
            _say_once(_COMPILING)
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            # The index is written first, and could now point to the code of an older source.
            drop_index(self)
            _say_once(_NOT_KEPT)


class _NoCache(NullCache):
    """Takes the cache's place where Numba finds no directory to write to."""

    def load_overload(self, signature: Any, context: Any) -> None:
        _say_once(_COMPILING)
        _say_once(_NOT_KEPT)


def _compiler(**options: Any) -> Any:
    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = njit(nogil=True, **options)(function)
        try:
            use_cache(dispatcher, _OptionalCache(function))
        except (RuntimeError, OSError):  # with cache=True, this would end the import
            use_cache(dispatcher, _NoCache())
        return dispatcher

    return decorate


#: For the analysis, whose sums may be reordered.
compiled = _compiler(fastmath=True)
#: The same, for a small helper that is copied into its callers.
inlined = _compiler(fastmath=True, inline="always")
#: For the simulators, whose seeded shots must not depend on the order of the arithmetic.
compiled_exactly = _compiler()
