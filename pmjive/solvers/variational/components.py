"""From a fit's factors to its named and oriented components."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pmjive.components import orientation
from pmjive.components.orientation import Symmetry
from pmjive.components.structure import Group, Structure
from pmjive.model import constants
from pmjive.model.loading_priors import StatedPrior
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.variational.search import signal
from pmjive.solvers.variational.sharing import Sharing
from pmjive.support.types import Array, BlockName


def factor_sizes(posterior: ParameterPosterior, block_sizes: Array) -> Array:
    """Each factor's share of a block's variance, summed over the blocks."""
    shares = []
    for block, n in zip(posterior.blocks, block_sizes, strict=True):
        squares = block.mean**2 + block.variance
        noise = n / np.maximum(block.information, 1e-12)
        total = squares[:, posterior.n_terms :].sum(axis=1) + noise
        shares.append((squares / total[:, None]).mean(axis=0))
    return np.asarray(posterior.by_factor(shares).sum(axis=0) * np.diag(posterior.prior.covariance))


def directions_passed(tests: Sequence[Sharing], n_blocks: int) -> Array:
    """(block, block): how many passed the test of sharing, at either level."""
    passed = np.zeros((n_blocks, n_blocks), dtype=int)
    for test in tests:
        counted_already = test.twin >= 0 and tests[test.twin].q <= constants.LEVEL
        passed[test.first, test.second] += test.q <= constants.LEVEL and not counted_already
    return passed + passed.T


def structure_of(names: Sequence[BlockName], mask: Array) -> Structure:
    return Structure.from_ranks(names, Counter(tuple(np.flatnonzero(x).tolist()) for x in mask.T))


def orienting(
    posterior: ParameterPosterior,
    structure: Structure,
    mask: Array,
    unit: Array,
    block_sizes: Array,
) -> Array:
    """The rotation of the components of `mask` into those of the `structure`.

    Each group is rotated by varimax and sorted by size, with each largest loading positive, as far
    as its prior allows. Patterns of few features come out again in other subjects more often than
    principal axes do.
    """
    block = np.repeat(np.arange(len(mask)), [len(x.mean) for x in posterior.blocks])
    means = posterior.factor_loadings() @ posterior.change
    information = np.concatenate([x.information for x in posterior.blocks]).clip(1e-12)
    variance = np.square(means).sum(axis=1) + block_sizes[block] / information
    standardised = means / np.sqrt(variance)[:, None]
    rotation = np.zeros((posterior.rank, posterior.rank))
    for group in structure.groups:
        members = np.flatnonzero((mask == structure.mask[:, [group.start]]).all(axis=0))
        symmetry = _symmetry(posterior, group, members)
        axes = np.eye(len(members))
        if symmetry.rotate:
            features = np.isin(block, group.blocks)
            axes = orientation.simple_structure(standardised[np.ix_(features, members)])
        loadings = unit[:, None] * means[:, members] @ axes
        order = orientation.canonical(loadings, symmetry._replace(rotate=False))
        rotation[members, group.columns] = axes @ order
    return rotation


def _symmetry(posterior: ParameterPosterior, group: Group, members: Array) -> Symmetry:
    """A sparse fit's zeros have chosen its axes already, and the user's priors may have."""
    symmetries = [Symmetry(rotate=not posterior.sparse)]
    for k in group.blocks:
        block = posterior.blocks[k]
        if isinstance(block.prior, StatedPrior):
            symmetries += [
                mixture.symmetry
                for positions, mixture in block.prior.parts
                if posterior.n_terms + members[0] in block.columns[positions]
            ]
    return Symmetry(*map(all, zip(*symmetries, strict=True)))


def named(
    tests: Sequence[Sharing], posterior: ParameterPosterior, structure: Structure
) -> tuple[Sharing, ...]:
    """Give each pair's directions that passed to its shared components, the strongest first.

    With repeated visits, a component's strength counts as far as it varies at the test's level.
    """
    components = posterior.of_components()
    strength = signal(components)
    stable = components.prior.stable_share
    done: list[Sharing] = []
    for test in tests:
        a = test.first
        b = test.second
        at_level = stable if test.level == "between" else 1 - stable
        order = np.argsort(-strength[a] * strength[b] * at_level**2, kind="stable")
        shared = order[(structure.mask[a] & structure.mask[b])[order]].tolist()
        taken = {x.component: x.level for x in done if (x.first, x.second) == (a, b)}
        options = []
        if test.twin >= 0 and done[test.twin].component >= 0:
            options.append(done[test.twin].component)
        options += [c for c in shared if c not in taken]
        options += [c for c in shared if taken.get(c) != test.level]
        kept = options and test.q <= constants.LEVEL
        done.append(test._replace(component=options[0] if kept else -1))
    return tuple(done)
