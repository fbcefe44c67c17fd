"""The distance between two subspaces."""

from typing import Any

import numpy as np
from scipy.linalg import subspace_angles


def chordal_distance(first: Any, second: Any) -> float:
    """The scaled chordal distance between the column spaces of two matrices.

    This is ``sqrt(sum(sin(angles) ** 2) / q)`` over the `q` principal angles, where `q` is the
    smaller rank: 0 if one space contains the other, 1 if they are orthogonal. It is the measure in
    the paper's tables. Rows are matched by position, and nothing is centred: centre true scores
    before comparing them with fitted ones.

    Parameters
    ----------
    first, second : array-like, shape (n,) or (n, columns)

    Examples
    --------
    >>> import pmjive as pj
    >>> round(pj.chordal_distance([1, 0], [1, 1]), 4)
    0.7071
    """
    a, b = (np.asarray(each, dtype=float) for each in (first, second))
    if not ({a.ndim, b.ndim} <= {1, 2} and len(a) == len(b)):
        raise ValueError(
            f"Both matrices need the same number of rows; got shapes {a.shape} and {b.shape}."
        )
    if not all(each.any() and np.isfinite(each).all() for each in (a, b)):
        raise ValueError("Both matrices must be finite and have a column that is not all zero.")
    angles = subspace_angles(a.reshape(len(a), -1), b.reshape(len(b), -1))
    return float(np.sqrt(np.mean(np.sin(angles) ** 2)))
