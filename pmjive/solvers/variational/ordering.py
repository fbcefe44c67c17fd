"""Put a fit's components in the order, and with the signs, in which they are reported."""

from dataclasses import replace

import numpy as np

from pmjive.components import orientation
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.links import Link, Sharing
from pmjive.support.types import Array

#: Each test of sharing, and if it was passed, its direction among the factors.
Tests = list[tuple[Link, Array | None]]


def ordered(
    belief: Belief, mask: Array, structure: Structure, prepared: Prepared
) -> tuple[Belief, Array]:
    """Sort the components by group and then by size, and make each one's largest loading positive.

    Also returns the matrix that takes the factors, as they were, to those components' scores.
    """
    unit, q = prepared.statistics.columns.unit[:, None], belief.n_terms
    loadings = unit * np.concatenate([belief.coefficients(k)[0][:, q:] for k in range(len(mask))])
    turn = np.zeros((belief.rank, belief.rank))
    for group in structure.groups:
        members = np.flatnonzero((mask == structure.mask[:, [group.start]]).all(axis=0))
        symmetry = orientation.Symmetry(rotate=belief.mixing is not None)
        turn[members, group.columns] = orientation.canonical(loadings[:, members], symmetry)
    if belief.mixing is not None:
        return replace(belief, mixing=belief.mixing @ turn), np.linalg.inv(belief.mixing @ turn)
    sources = np.abs(turn).argmax(axis=0) if belief.rank else np.zeros(0, dtype=int)
    belief, signs = (
        belief.restructured(sources, structure.mask),
        np.append(np.ones(q), turn.sum(axis=0)),
    )
    return belief.with_blocks([x.turned(np.diag(signs[x.columns])) for x in belief.blocks]), turn.T


def reported(tests: Tests, to_scores: Array, mask: Array) -> tuple[Sharing, ...]:
    def nearest(link: Link, vector: Array | None) -> int:
        both = mask[link.first] & mask[link.second]
        return -1 if vector is None else int((np.abs(to_scores @ vector) * both).argmax())

    return tuple(Sharing(nearest(link, vector), *link[1:]) for link, vector in tests)
