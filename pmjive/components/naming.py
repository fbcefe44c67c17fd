"""From correlated factors to the paper's form: joint, partial and individual components.

Two blocks' factors that correlate at rho are a shared component and an individual one:

    first = z        second = rho z + sqrt(1 - rho**2) b

So the second block loads on z and on b, with parallel loadings. This is only a change of basis,
``factors = basis @ scores``, and alters no prediction. Correlation that is not named in this way
stays between the components' scores.
"""

from itertools import combinations

import numpy as np

from pmjive.components.orientation import groups
from pmjive.support.types import Array


def decorrelated(basis: Array, covariance: Array, mask: Array) -> Array:
    """Regress each group's scores on the groups whose blocks contain its own, and whiten them.

    No block gains a component by that. `covariance` is the factors', and `mask` the scores'.
    """
    weights = np.linalg.inv(basis)
    for own in groups(mask):
        blocks = mask[:, own[:1]]
        above = weights[(mask >= blocks).all(axis=0) & (mask > blocks).any(axis=0)]
        slopes = np.linalg.solve(above @ covariance @ above.T, above @ covariance @ weights[own].T)
        left = weights[own] - slopes.T @ above
        variances, axes = np.linalg.eigh(left @ covariance @ left.T)
        weights[own] = (axes / np.sqrt(variances)) @ axes.T @ left
    return np.linalg.inv(weights)


def name(
    covariance: Array, mask: Array, wanted: Array, sizes: Array, limits: Array
) -> tuple[Array, Array]:
    """The basis, and the components' mask, with up to ``wanted[a, b]`` shared by blocks a and b.

    It repeatedly takes the strongest canonical pair of two groups, and gives one side's score to
    the blocks of both. Which side's is not identified, so it is the one that then claims less
    variance. `sizes` are the factors' shares of variance, and `limits` cap each block's components.
    """
    mask = mask.copy()
    basis = np.eye(len(covariance))
    while True:
        basis = decorrelated(basis, covariance, mask)
        inverse = np.linalg.inv(basis)
        correlation = inverse @ covariance @ inverse.T
        short = wanted > (mask * 1) @ mask.T
        options = []
        for pair in combinations(groups(mask), 2):
            a, b = (mask[:, x[0]] for x in pair)
            if not short[np.ix_(a & ~b, b & ~a)].any():
                continue
            u, values, v = np.linalg.svd(correlation[np.ix_(*pair)])
            for own, direction, gained in zip(pair, (u[:, 0], v[0]), (b & ~a, a & ~b), strict=True):
                if values[0] > 1e-6 and (mask[gained].sum(axis=1) < limits[gained]).all():
                    claim = sizes @ np.square(basis[:, own] @ direction)
                    options.append((-values[0], claim, own, direction, gained))
        if not options:
            return basis, mask
        *_, own, direction, gained = min(options, key=lambda option: option[:2])
        basis[:, own] = basis[:, own] @ np.linalg.svd(direction[:, None])[0]
        mask[gained, own[0]] = True
