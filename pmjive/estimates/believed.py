"""A variational belief in the user's terms: parameters, their spreads and the learnt priors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from pmjive.components.parameters import Parameters
from pmjive.data.prepare import Prepared
from pmjive.estimates.state import State
from pmjive.model import averaging, learnt
from pmjive.model.names import Names
from pmjive.model.observation import Observation
from pmjive.model.priors import Priors
from pmjive.solvers.variational.belief import Belief, Block
from pmjive.support.types import Array


def noise_variance(block: Block) -> Array:
    """A Gaussian block's posterior mean, in the solver's units."""
    shape = block.extra[:, 0]
    variance: Array = shape / (shape - 1) / block.precision
    return variance


def parameters(belief: Belief, observations: Sequence[Observation], counts: Array) -> Parameters:
    """Posterior means. `counts` are each feature's observed cells."""
    q, parts = belief.n_terms, []
    ends = np.cumsum([len(block.mean) for block in belief.blocks])[:-1]
    for k, (block, each) in enumerate(zip(belief.blocks, observations, strict=True)):
        mean = belief.coefficients(k)[0]
        if each.gaussian:
            noise = noise_variance(block) * each.unit**2
        else:
            curvature = np.maximum(block.information / np.split(counts, ends)[k], 1e-6)
            noise = averaging.latent_noise(each, mean[:, 0], block.extra, curvature)
        level = mean[:, 0] * each.unit * (block.prior[0] > 1e-9)
        parts.append((mean[:, q:] * each.unit[:, None], noise, level))
    return Parameters(*map(np.concatenate, zip(*parts, strict=True)))


def loadings_sd(state: State) -> Array:
    """(feature, component).

    The belief takes scores and loadings as independent, and so leaves out what they do together:
    a component's size is known only as well as a variance is, and it can take on a little of any
    component whose blocks are among its own. A dense fit adds those terms back.
    """
    belief, mask = state.need_belief(), state.structure.mask
    q, found = belief.n_terms, []
    inside = ((mask.T * 1.0) @ ~mask == 0) * 1.0  # the row's blocks are among the column's
    inside = inside * (1 - inside.T) + np.eye(len(inside)) / 2
    for k, (block, each) in enumerate(zip(belief.blocks, state.observations, strict=True)):
        mean, axes = belief.coefficients(k)
        moved = mean[:, q:] ** 2 @ (inside if block.slab is None else np.eye(len(inside)) / 2)
        variance = block.spread @ np.square(axes[q:]).T + moved / state.block_sizes[k]
        found.append(np.sqrt(variance) * each.unit[:, None] * mask[k])
    return np.concatenate(found)


def false_sign_rate(state: State) -> Array:
    """(feature, component)."""
    belief = state.need_belief()
    if belief.blocks[0].false_sign is None:
        spread = np.maximum(loadings_sd(state), 1e-300)
        return np.asarray(ndtr(-np.abs(state.parameters.loadings) / spread))
    tables = [np.ones((len(block.mean), belief.size)) for block in belief.blocks]
    for table, block in zip(tables, belief.blocks, strict=True):
        table[:, block.columns] = block.false_sign
    return np.concatenate(tables)[:, belief.n_terms :]


def priors(state: State) -> Priors:
    belief, structure = state.need_belief(), state.structure
    q, loadings, noise = belief.n_terms, dict[Any, Any](), dict[Any, Any]()
    for k, (name, block) in enumerate(zip(structure.names, belief.blocks, strict=True)):
        own = block.columns >= q
        factors, sd = block.columns[own] - q, np.sqrt(block.prior[own])
        for group in structure.groups_of(k):
            if belief.mixing is None:
                here = (factors >= group.start) & (factors < group.columns.stop)
                slab = None if block.slab is None else block.slab[own][here]
                loadings[group.label, name] = learnt.NormalLoadings(sd[here], slab)
            else:
                weights = sd[:, None] * belief.mixing[factors, group.columns]
                label = Names(structure).blocks[k]
                loadings[group.label, name] = learnt.MixedLoadings(label, weights)
        if k in state.preprocessing.codings:
            noise[name] = learnt.NormalParameters(*np.split(block.extra[0], 3)[1:])
        else:
            noise[name] = learnt.InverseGammaNoise(float(block.extra[0, 1]), block.extra[:, 2])
    return Priors(loadings=loadings, noise=noise)


def family_variables(state: State) -> dict[str, Array]:
    """The values of the PyMC model's variables for slopes and for the families' own parameters."""
    belief, steps, names, found = (
        state.need_belief(),
        state.preprocessing,
        Names(state.structure),
        {},
    )
    for k in steps.codings:
        block, each = belief.blocks[k], state.observations[k]
        theta = block.extra[:, : each.n_parameters]
        slopes = block.mean[:, 1 : belief.n_terms].T * each.unit / steps.term_units[1:, None]
        found[names.slopes(k)] = slopes
        found[names.own("unconstrained", k)] = theta[:, ~each.shared]
        found[names.own("unconstrained_shared", k)] = theta[0, each.shared]
    return found


def with_belief(state: State, prepared: Prepared, draws_of: Callable[[str], Array]) -> State:
    """A posterior with a belief of its draws' means and spreads, for families that need one."""
    steps, names, flat = state.preprocessing, Names(state.structure), state.parameters.flat()
    state = replace(state, unit=prepared.statistics.columns.unit)
    noise, blocks = flat.noise.copy(), []
    for k, (each, part) in enumerate(zip(state.observations, steps.slices, strict=True)):
        terms = np.zeros((len(flat), len(each.unit), len(steps.term_units)))
        terms[..., 0] = flat.mean[:, part]
        if steps.terms and not each.gaussian:
            terms[..., 1:] = np.concatenate(draws_of(names.slopes(k))).mT * steps.term_units[1:]
        drawn = np.concatenate([terms, flat.loadings[:, part]], axis=-1) / each.unit[:, None]
        block = _like_draws(drawn)
        if each.gaussian:
            precision = np.nan_to_num(each.unit**2 / noise[:, part].mean(axis=0), nan=1.0)
            blocks.append(
                replace(block, precision=precision, extra=np.full((len(precision), 3), 1e9))
            )
            continue
        extra = np.tile(np.concatenate([each.prior[0], *each.prior]), (len(each.unit), 1))
        for kind, which in (("unconstrained", ~each.shared), ("unconstrained_shared", each.shared)):
            if which.any():
                extra[:, np.flatnonzero(which)] = draws_of(names.own(kind, k)).mean(axis=(0, 1))
        values = prepared.values()[:, part]
        eta = np.broadcast_to(block.mean[:, 0], values.shape)
        bend = each.expected(values, eta, np.ones(eta.shape), extra)[2].sum(axis=0)
        bend = np.maximum(bend / prepared.statistics.counts[part], 1e-6)
        noise[:, part] = averaging.latent_noise(each, block.mean[:, 0], extra, bend)
        blocks.append(replace(block, extra=extra))
    filled = replace(state.parameters, noise=noise.reshape(state.parameters.noise.shape))
    belief = Belief(tuple(blocks), len(steps.term_units), state.structure.rank)
    return replace(state, parameters=filled, belief=belief)


def _like_draws(coefficients: Array) -> Block:
    """From (draw, feature, regressor)."""
    mean = coefficients.mean(axis=0)
    moves, ones = coefficients - mean, np.ones(len(mean))
    axes = np.linalg.eigh(np.einsum("djr,djs->rs", moves, moves))[1]
    spread, size = np.square(moves @ axes).mean(axis=0), mean.shape[1]
    return Block(np.arange(size), mean, axes, spread, np.ones(size), ones, ones[:, None], ones)


def drawn(belief: Belief, rng: np.random.Generator) -> Belief:
    """One draw of the coefficients, as a belief that is certain of them."""

    def one(block: Block) -> Block:
        moves = np.sqrt(block.spread) * rng.standard_normal(block.spread.shape)
        return replace(block, mean=block.mean + moves @ block.axes.T, spread=0 * block.spread)

    return belief.with_blocks(list(map(one, belief.blocks)))
