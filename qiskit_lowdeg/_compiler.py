"""The one place where Numba is told how to compile the package's loops."""

from __future__ import annotations

from typing import Any

from numba import njit

#: For the analysis, whose sums may be reordered.
compiled: Any = njit(cache=True, nogil=True, fastmath=True)
#: The same, for a small helper that is copied into its callers.
inlined: Any = njit(cache=True, nogil=True, fastmath=True, inline="always")
#: For the simulators, whose seeded shots must not depend on the order of the arithmetic.
compiled_exactly: Any = njit(cache=True, nogil=True)
