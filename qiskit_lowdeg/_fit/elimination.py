"""One block's parameters, solved for as a function of the angles that it shares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

_RIDGE = 1e-13  # relative to the diagonal; it keeps rounding from making a matrix indefinite
_INVERTED_DIRECTLY = 80  # above this size, products of the halves are faster than LAPACK


@dataclass(frozen=True, eq=False)
class Elimination:
    """A block's parameters x as a function of its links' angles θ: x = solution - coupling θ.

    The angles are counted among the parameters, after the block's own.

    Attributes:
        covariance: That of x at fixed θ: the inverse of its information, priors included.
        root: R, such that Rᵀ R is that covariance to single precision.
        precision: The priors' part of that information.
        information: What the block then knows of θ.
        target: That information times the θ which the block prefers.
    """

    solution: np.ndarray
    coupling: np.ndarray
    covariance: np.ndarray
    root: np.ndarray
    precision: sparse.coo_array
    information: np.ndarray
    target: np.ndarray

    def point(self, angles: np.ndarray) -> np.ndarray:
        """Return all parameters, given the angles."""
        return self.solution - self.coupling @ angles


class NormalEquations:
    """The log-posterior of a block, whose gradient is ``gradient`` - ``information`` (x - start).

    Args:
        start: The values that the fixed parameters keep, with the angles at zero.
        gradient: The gradient there, priors included.
        information: The information without the priors. It is overwritten.
        precision: The priors' information.
        free: The indices of the block's parameters that are fitted.
        links: The number of angles.
    """

    def __init__(
        self,
        start: np.ndarray,
        gradient: np.ndarray,
        information: np.ndarray,
        precision: sparse.coo_array,
        free: np.ndarray,
        links: int,
    ) -> None:
        self._precision, self._shared = precision, slice(len(start) - links, None)
        self._sides = np.column_stack([gradient, information[:, self._shared]])
        np.add.at(information, precision.coords, precision.data)
        self._root = inverse_root(information, free)[free]
        solved = self._root.T @ (self._root @ self._sides)
        self._reduced = self._sides[self._shared] - self._sides[:, 1:].T @ solved
        self.solution, self.coupling = start + solved[:, 0], solved[:, 1:]
        self.coupling[self._shared] = -np.eye(links)

    def covariance(self, places: np.ndarray) -> np.ndarray:
        """Return the covariance of a few parameters, at far less cost than that of all."""
        columns = self._root[:, places]
        return columns.T @ columns

    def eliminate(self) -> Elimination:
        """Return the solution, with the covariance of all parameters."""
        covariance, reduced = self._root.T @ self._root, self._reduced
        return Elimination(
            self.solution,
            self.coupling,
            covariance,
            self._root.astype(np.float32),
            self._precision,
            reduced[:, 1:],
            reduced[:, 0],
        )


def inverse_root(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return R such that Rᵀ R inverts a positive matrix on the ``free`` indices, else being 0.

    The diagonal may span many orders of magnitude. The matrix is overwritten.
    """
    scale = np.zeros(len(matrix))
    scale[free] = np.diag(matrix)[free] ** -0.5
    matrix *= scale
    matrix *= scale[:, None]
    np.fill_diagonal(matrix, 1 + _RIDGE)
    root = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T
    _invert_triangle(root)
    root *= scale
    return root


def _invert_triangle(lower: np.ndarray) -> None:
    """Replace a lower triangular matrix by its inverse."""
    if len(lower) <= _INVERTED_DIRECTLY:
        lower[:] = linalg.lapack.dtrtri(lower, lower=True)[0]
        return
    top, bottom = slice(len(lower) // 2), slice(len(lower) // 2, None)
    for half in top, bottom:
        _invert_triangle(lower[half, half])
    lower[bottom, top] = -lower[bottom, bottom] @ (lower[bottom, top] @ lower[top, top])
