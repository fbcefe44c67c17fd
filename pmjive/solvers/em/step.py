"""One EM iteration, as PyTensor graphs.

The graphs take the structure as masks, so that one function serves every model in a process, and
they advance a batch of starts at once. A *state* is the array ``[mean, loadings, noise]`` of shape
(start, column, 1 + component + 1).

Write ``t = [weight, scores]`` for the regressors of a row ``x``. The E-step gathers
``sum x E[t]'`` and, for each class of features, ``sum E[t t']`` over the rows that have it. The
M-step regresses each feature on the regressors that may load on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmjive.backend.compat import built_once, interpret
from pmjive.backend.ops import class_moments, class_product, whitener
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.statistics.held import Columns
from pmjive.model.likelihood import Layout, Totals, condition, mix, total_log_likelihood
from pmjive.support.types import Array, Tensor


class Moments(NamedTuple):
    """The E-step's result. Each field is a sum over rows."""

    log_likelihood: Tensor  # (start)
    cross: Tensor  # (start, column, regressor)
    second: Tensor  # (start, class, regressor, regressor)
    overall: Tensor  # (start, regressor, regressor): E[t t'] over all subjects


class Masks(NamedTuple):
    """The structure and the noise model, in the form that the M-step multiplies by."""

    allowed: Tensor  # (class, regressor, regressor): both regressors load on the class
    ancestry: Tensor  # (group, regressor, regressor): both are in the group or contain its blocks
    members: Tensor  # (group, regressor)
    identity: Tensor  # (regressor, regressor)
    noise_class: Tensor  # (column, block): 1 where the column is in that isotropic block
    own_noise: Tensor  # (column): 1 where the noise is diagonal
    floor: Tensor  # (column)

    @classmethod
    def of(cls, structure: Structure, columns: Columns, feature_class: Array) -> "Masks":
        n_blocks = len(structure.names)
        size = structure.rank + 1
        loads = np.column_stack([np.ones(n_blocks), structure.mask])
        class_block = np.zeros(feature_class.max() + 1, dtype=int)
        class_block[feature_class] = columns.block
        # The weight is a group of its own, which loads everywhere and so is everyone's ancestor.
        members = np.zeros((len(structure.groups) + 1, size))
        members[0, 0] = 1
        ancestors = members.copy()
        for g, group in enumerate(structure.groups, start=1):
            members[g, 1:][group.columns] = 1
            ancestors[g] = loads[list(group.blocks)].all(axis=0)
        tied = np.array(columns.isotropic)
        return cls(
            allowed=_pairs(loads[class_block]),
            ancestry=_pairs(ancestors),
            members=members,
            identity=np.eye(size),
            noise_class=(np.eye(n_blocks) * tied)[columns.block],
            own_noise=1.0 - tied[columns.block],
            floor=columns.floor,
        )

    @classmethod
    def symbolic(cls) -> "Masks":
        return cls(*(pt.tensor(dtype="float64", shape=(None,) * n) for n in (3, 3, 2, 2, 2, 1, 1)))


def pack(parameters: Parameters) -> Array:
    parts = [parameters.mean[..., None], parameters.loadings, parameters.noise[..., None]]
    return np.concatenate(parts, axis=-1)


def unpack(state: Array) -> Parameters:
    return Parameters(state[..., 1:-1], state[..., -1], state[..., 0])


def e_step(state: Tensor, values: Tensor, layout: Layout, totals: Totals) -> Moments:
    noise = state[..., -1]
    given = condition(state[..., :-1], noise, values, layout)
    weight = pt.broadcast_to(layout.weight[:, None], (state.shape[0], values.shape[0], 1))
    regressors = pt.concatenate([weight, given.mean], axis=-1)
    by_pattern = class_moments(regressors, regressors, layout.pattern, layout.observed.shape[0])
    by_pattern = by_pattern[..., 1:, 1:].inc(
        totals.sizes[:, None, None] * (given.whitener.mT @ given.whitener)
    )
    return Moments(
        log_likelihood=total_log_likelihood(given, noise, totals),
        cross=values.T @ regressors,
        second=mix(layout.observed.T, by_pattern),
        overall=by_pattern.sum(axis=1),
    )


def m_step(
    moments: Moments, feature_class: Tensor, totals: Totals, masks: Masks, *, expand: bool
) -> Tensor:
    root = _masked_whitener(moments.second, masks.allowed, masks.identity)
    coefficients = class_product(moments.cross, root.mT @ root, feature_class)

    # With the new coefficients, the expected residual sum of squares collapses to this.
    residual = totals.sum_squares - (coefficients * moments.cross).sum(axis=-1)
    pooled_counts = masks.noise_class @ (totals.counts @ masks.noise_class)
    pooled = (residual @ masks.noise_class) @ masks.noise_class.T
    noise = (pooled + masks.own_noise * residual) / (
        pooled_counts + masks.own_noise * totals.counts
    )

    if expand:
        coefficients = coefficients @ _expansion(moments.overall, masks)
    return pt.concatenate([coefficients, pt.maximum(noise, masks.floor)[..., None]], axis=-1)


def _expansion(overall: Tensor, masks: Masks) -> Tensor:
    """Fit the scores' mean and covariance too, as a factor to fold into the coefficients.

    Each group is regressed on the groups whose blocks strictly contain its own. That is the widest
    family whose factor leaves every loading that must be zero at zero. A row of the inverse
    Cholesky factor is such a regression, standardised.
    """
    average = overall / overall[:, 0, 0][:, None, None]
    roots = _masked_whitener(average[:, None], masks.ancestry, masks.identity)
    return pt.linalg.inv((roots * masks.members[:, :, None]).sum(axis=1))


def _masked_whitener(matrices: Tensor, mask: Tensor, identity: Tensor) -> Tensor:
    """The whitener of the submatrix that `mask` selects, with zeros around it."""
    return whitener(matrices * mask + (identity - identity * mask)) * mask


def _pairs(flags: Array) -> Array:
    return flags[:, :, None] * flags[:, None, :]


@built_once
def step_function(expand: bool) -> Callable[..., list[Array]]:
    """``(state, values, *layout, *totals, *masks) -> [state's log-likelihood, next state]``."""
    state = pt.dtensor3()
    values = pt.dmatrix()
    layout = Layout.symbolic()
    totals = Totals.symbolic()
    masks = Masks.symbolic()
    moments = e_step(state, values, layout, totals)
    following = m_step(moments, layout.feature_class, totals, masks, expand=expand)
    return interpret([state, values, *layout, *totals, *masks], [moments.log_likelihood, following])


@built_once
def e_step_function() -> Callable[..., list[Array]]:
    """``(state, values, *layout, *totals) -> moments``."""
    state = pt.dtensor3()
    values = pt.dmatrix()
    layout = Layout.symbolic()
    totals = Totals.symbolic()
    return interpret([state, values, *layout, *totals], e_step(state, values, layout, totals))


@built_once
def m_step_function(expand: bool) -> Callable[..., list[Array]]:
    """``(*moments, feature_class, *totals, *masks) -> [next state]``."""
    moments = Moments(pt.dvector(), pt.dtensor3(), pt.dtensor4(), pt.dtensor3())
    classes = pt.lvector()
    totals = Totals.symbolic()
    masks = Masks.symbolic()
    following = m_step(moments, classes, totals, masks, expand=expand)
    return interpret([*moments, classes, *totals, *masks], [following])


@built_once
def noise_step_function() -> Callable[..., list[Array]]:
    """``(state, values, *layout, sizes) -> [gradient, information]`` for each variance, scaled.

    With ``c = diag(inv(C))``, the EM moves a variance ``d`` only ``(c d)**2`` of the way to its
    maximum, which is next to nothing as ``d`` nears zero. The information is the sum of that over
    the subjects, and Fisher's scoring step, gradient over information, goes the whole way.
    """
    state = pt.dtensor3()
    values = pt.dmatrix()
    sizes = pt.dvector()
    layout = Layout.symbolic()
    mean = state[..., 0]
    loadings = state[..., 1:-1]
    noise = state[..., -1]
    given = condition(state[..., :-1], noise, values, layout)
    weights = layout.observed[:, layout.feature_class]
    observed = pt.gt(weights, 0)
    fitted = layout.weight[:, None] * mean[:, None, :] + given.mean @ loadings.mT
    unweighted = values / pt.where(observed, weights, 1)[layout.pattern]
    squares = (pt.sqr(unweighted - fitted) * weights[layout.pattern]).sum(axis=1)
    explained = pt.sqr(given.whitener @ loadings.mT[:, None]).sum(axis=2)
    share = 1 - weights * explained / noise[:, None, :]
    subjects = sizes[:, None] * observed
    information = (subjects * pt.sqr(share)).sum(axis=1)
    gradient = squares - noise * (subjects * share).sum(axis=1)
    return interpret([state, values, *layout, sizes], [gradient, information])
