"""Sharing that is real but partial: correlation that remains between two groups' factors.

Independent priors on the loadings charge for a link in proportion to the block's width, so in wide
data two factors that correlate at 0.7 stay apart, and one block then fails to predict the other.
Such a pair is a shared component plus an individual one with the same loadings:

    first = z        second = rho z + sqrt(1 - rho**2) b

Each correlation that beats chance is written so, in the matrix that mixes scores into factors.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pmjive.solvers.variational import chance
from pmjive.support.types import Array

# The chance of any false bridge at all, and the false-discovery rate once there are some.
_FIRST, _LATER = 0.015, 0.05


class Bridge(NamedTuple):
    p: float
    correlation: float
    n_subjects: int
    groups: tuple[Array, Array]  # the scores' columns
    directions: tuple[Array, Array]
    dimensions: int
    #: Once it is built: a block of either side, its direction among the factors, and its q.
    blocks: tuple[int, int] = (0, 0)
    vector: Array | None = None
    q: float = np.nan


class Bridged(NamedTuple):
    mixing: Array  # (factor, score)
    mask: Array  # (block, score)
    built: list[Bridge]


def build(
    means: Array,
    covariance: Array,
    mask: Array,
    has: Array,
    strength: Array,
    limits: Array,
    used: int,
) -> Bridged:
    """`means` are subjects' factors, and `covariance` the average of their covariances.

    `strength` (block, factor) is each one's share of the variance, and `limits` caps each block's
    number of components.
    """
    mixing, mask, built = np.eye(mask.shape[1]), mask.copy(), list[Bridge]()
    means = (
        chance.tempered(means)
        * means.std(axis=0)
        / np.maximum(chance.tempered(means).std(axis=0), 1e-12)
    )
    seen: dict[bytes, Bridge] = {}
    while True:
        inverse = np.linalg.inv(mixing)
        scores, spread = means @ inverse.T, inverse @ covariance @ inverse.T
        sizes = np.einsum("kf,fs->ks", strength, mixing**2)
        groups = [
            np.flatnonzero((mask == x[:, None]).all(axis=0)) for x in np.unique(mask, axis=1).T
        ]
        groups = [x[np.argsort(-sizes[:, x].sum(axis=0), kind="stable")] for x in groups]
        found = []
        for pair in combinations(groups, 2):
            key = b"|".join(mixing[:, x].tobytes() + x.tobytes() for x in pair)
            if key not in seen:
                seen[key] = _strongest(scores, spread, pair, mask, has, used)
            found.append(seen[key])
        level = min(_LATER * len(built), 0.1) if built else _FIRST
        passing = sorted((x for x in found if x.p * len(found) <= level), key=lambda x: x.p)
        for bridge in passing:
            if (changed := _folded(bridge, mask, sizes, limits)) is not None:
                sides = zip(bridge.groups, bridge.directions, strict=True)
                vector = np.sum([mixing[:, x] @ direction for x, direction in sides], axis=0)
                ends = _ends(*(mask[:, columns[0]] for columns in bridge.groups))
                built.append(bridge._replace(blocks=ends, vector=vector, q=bridge.p * len(found)))
                mixing, mask = mixing @ changed[0], changed[1]
                break
        else:
            return Bridged(mixing, mask, built)
        if len(built) > 2 * len(mixing):
            return Bridged(mixing, mask, built)


def _ends(first: Array, second: Array) -> tuple[int, int]:
    """A block of either group, if possible one that the other group lacks."""
    apart = np.outer(first * (1 + ~second), second * (1 + ~first)) * (1 - np.eye(len(first)))
    a, b = sorted(divmod(int(apart.argmax()), len(first)))
    return a, b


def _strongest(
    scores: Array, spread: Array, pair: tuple[Array, Array], mask: Array, has: Array, used: int
) -> Bridge:
    """The first canonical pair of the leading scores, for the numbers of them that test best."""
    a, b = pair
    both = has[:, mask[:, a[0]]].any(axis=1) & has[:, mask[:, b[0]]].any(axis=1)
    n, columns = int(both.sum()), np.concatenate(pair)
    chosen = scores[:, columns][both]
    second = (
        chosen.T @ chosen / max(n, 1)
        + spread[np.ix_(columns, columns)]
        + 1e-9 * np.eye(len(columns))
    )
    roots = [
        np.linalg.inv(np.linalg.cholesky(x))
        for x in (second[: len(a), : len(a)], second[len(a) :, len(a) :])
    ]
    cross, steps = (
        roots[0] @ second[: len(a), len(a) :] @ roots[1].T,
        list(chance.rungs(len(a), len(b))),
    )
    tops = np.array([np.linalg.svd(cross[:d, :e], compute_uv=False)[0] for d, e in steps])
    sizes = np.array(steps).T
    p = chance.p_value(tops**2, sizes[0], sizes[1], np.array(n - used))
    d, e = steps[best := int(np.argmin(p - 1e-300 * tops))]
    left, _, right = np.linalg.svd(cross[:d, :e])
    directions = [
        root[: len(x)].T @ x for root, x in zip(roots, (left[:, 0], right[0]), strict=True)
    ]
    first, other = (x / np.linalg.norm(x) for x in directions)
    return Bridge(float(p[best] * len(steps)), float(tops[best]), n, pair, (first, other), d + e)


def _folded(bridge: Bridge, mask: Array, sizes: Array, limits: Array) -> tuple[Array, Array] | None:
    """The change of scores that takes up a bridge, and the new mask; None if no block has room."""
    sides = list(zip(bridge.groups, bridge.directions, strict=True))
    loads = [mask[:, columns[0]] for columns, _ in sides]
    # Which side's score becomes the shared one is not identified. The smaller claims least.
    claims = [(sizes[:, columns] @ direction**2).sum() for columns, direction in sides]
    nested = [bool((loads[i] >= loads[1 - i]).all()) for i in (0, 1)]
    for i in sorted((0, 1), key=lambda i: (not nested[i], claims[i])):
        (source, u), (target, v), new = sides[i], sides[1 - i], mask.copy()
        new[:, source[-1]] |= loads[1 - i]
        if ((new.sum(axis=1) > limits) & (new != mask).any(axis=1)).any():
            continue
        # The best of many directions overstates its correlation; James and Stein's rule undoes it.
        r = bridge.correlation
        rho = r * max(1 - bridge.dimensions * (1 - r**2) / (bridge.n_subjects * r**2), 0.6)
        change, turn = np.eye(mask.shape[1]), np.eye(mask.shape[1])
        change[np.ix_(target, target)] += (np.sqrt(1 - rho**2) - 1) * np.outer(v, v)
        change[np.ix_(target, source)] = rho * np.outer(v, u)
        if not nested[i]:  # make `u` the group's last score, and disturb the others least
            rest = np.delete(np.eye(len(u)), np.abs(u).argmax(), axis=1)
            basis = np.linalg.qr(np.column_stack([u, rest]))[0]
            turn[np.ix_(source, source)] = np.roll(basis, -1, axis=1)
        return change @ turn, new
    return None
