"""How large a component can look when it is fitted to pure noise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmjive.support.types import Array


def largest_noise(p: Any, n: Any, margin: float) -> Any:
    """A bound on the largest squared singular value of an n × p matrix of standard normals.

    It is the Marchenko-Pastur edge plus `margin` Tracy-Widom scales (Johnstone, 2001). A margin of
    2 is exceeded about once in a hundred times.
    """
    root = np.sqrt(p) + np.sqrt(n)
    return root**2 + margin * root * (1 / np.sqrt(p) + 1 / np.sqrt(n)) ** (1 / 3)


def stands_out(strength: Any, p: Any, n: Any, margin: float) -> Any:
    """Whether loadings of this squared length, in units of noise, exceed `largest_noise`.

    A strength s raises an eigenvalue to ``(1 + s) (n + p / s)`` if ``s**2 > p / n``, and otherwise
    not at all (Baik, Ben Arous and Péché, 2005).
    """
    s = np.maximum(strength, 1e-12)
    return (s**2 > p / n) & ((1 + s) * (n + p / s) > largest_noise(p, n, margin))


def above_noise(squares: Array, p: int, n: int, spare: int) -> int:
    """How many squared singular values lie above the edge of the noise that remains after them.

    The matrix has `n` and `p` degrees of freedom, and `spare` more are counted if there are any.
    """
    most = max(min(len(squares), max(p - (not spare), 0), 2 * n // 3), 0)
    left = np.cumsum(squares[::-1])[::-1][:most]
    j = np.arange(most)
    above = squares[:most] > largest_noise(p - j, n - j, margin=0) * left / ((p - j) * (n - j))
    return min(int(np.argmin(np.append(above, False))) + spare, most)


def spectrum(values: Array, number: Callable[[Array], int] = len) -> tuple[Array, Array]:
    """The squared singular values that are not zero, and their left vectors.

    `number` says, from all of the values, how many of the largest are wanted.
    """
    tall = len(values) > values.shape[1]
    squares, vectors = np.linalg.eigh(values.T @ values if tall else values @ values.T)
    kept = np.flatnonzero(squares > 1e-10 * squares.max(initial=1e-200))[::-1]
    kept = kept[: number(squares[kept])]
    squares = squares[kept]
    vectors = vectors[:, kept]
    return squares, values @ (vectors / np.sqrt(squares)) if tall else vectors
