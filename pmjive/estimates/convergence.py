"""R-hat and the effective size, over the quantities that the data identify (Vehtari et al., 2021).

Those are the aligned loadings, the noise, the families' parameters, each group's share of a block's
variance, and covariances between blocks.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmjive.backend.compat import az
from pmjive.estimates import covariance
from pmjive.estimates.state import State
from pmjive.model.names import CHAIN, DRAW
from pmjive.support.messages import quote
from pmjive.support.types import Array

# ArviZ takes milliseconds for each entry, so it gets only the parameters, and the covariances, that
# drift most: this many of each.
_JUDGED = 100
# Drift is measured between this many spans of each chain.
_SPANS = 8
# Covariances are watched for this many pairs of features, spread evenly over them.
_PAIRS = 300


class Watched(NamedTuple):
    values: Array  # (chain, draw, ...)
    describe: Callable[..., str]  # from an entry's indices


class Convergence(NamedTuple):
    r_hat: float
    ess: float
    r_hat_of: str
    ess_of: str
    #: Of the covariances alone, which are often known well before a single weak component is.
    covariance_r_hat: float
    covariance_ess: float


class Judged(NamedTuple):
    r_hat: Array
    ess: Array
    names: list[str]


def assess(state: State) -> Convergence:
    first, second = _pairs(state.preprocessing.block)
    pairs = Watched(covariance.of_pairs(state, first, second), partial(_pair, state, first, second))
    of_pairs = _judged([pairs])
    of_others = _judged(list(_parameters(state)))
    r_hat = np.r_[of_pairs.r_hat, of_others.r_hat]
    ess = np.r_[of_pairs.ess, of_others.ess]
    names = of_pairs.names + of_others.names
    if not names:  # priors have fixed everything
        return Convergence(1.0, np.inf, "", "", np.nan, np.nan)
    return Convergence(
        r_hat=float(r_hat.max()),
        ess=float(ess.min()),
        r_hat_of=names[r_hat.argmax()],
        ess_of=names[ess.argmin()],
        covariance_r_hat=float(of_pairs.r_hat.max()) if of_pairs.names else np.nan,
        covariance_ess=float(of_pairs.ess.min()) if of_pairs.names else np.nan,
    )


def _judged(watched: list[Watched]) -> Judged:
    """The entries that drift most."""
    drifts = [_drift(each.values) for each in watched]
    ranked = sorted(
        (-drift.flat[i], number, i)
        for number, drift in enumerate(drifts)
        for i in np.argsort(-drift.ravel())[:_JUDGED]
        if drift.flat[i] >= 0
    )
    columns = []
    names = []
    for _, number, i in ranked[:_JUDGED]:
        index = np.unravel_index(i, drifts[number].shape)
        columns.append(watched[number].values[:, :, *index])
        names.append(watched[number].describe(*index))
    if not columns:
        return Judged(np.zeros(0), np.zeros(0), [])
    values = np.stack(columns, axis=-1)
    if len(values) == 1:  # R-hat compares chains, so compare the halves of this one
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[-1])
    draws = xr.Dataset({"x": ((CHAIN, DRAW, "entry"), values)})
    with np.errstate(divide="ignore", invalid="ignore"):  # a short chain may never have moved
        r_hat = az.rhat(draws)["x"].values
        ess = az.ess(draws, method="bulk")["x"].values
    return Judged(np.where(np.isnan(r_hat), np.inf, r_hat), ess, names)


def _drift(values: Array) -> Array:
    """The share of each entry's variance that lies between spans; -1 if a prior fixes the entry."""
    spans = [span for chain in values for span in np.array_split(chain, _SPANS) if len(span)]
    between = np.var([span.mean(axis=0) for span in spans], axis=0)
    total = between + np.mean([span.var(axis=0) for span in spans], axis=0)
    varies = total > 1e-24 * np.square(values[0, 0])
    return np.where(varies, between / np.where(varies, total, 1), -1.0)


def _parameters(state: State) -> Iterator[Watched]:
    parameters = state.parameters
    structure = state.structure
    steps = state.preprocessing
    by_chain = parameters.noise.shape[:2]
    shares = parameters.variance_shares(steps.slices)
    for k, part in enumerate(steps.slices):
        block = f"block {quote(steps.names[k])}"
        for group in structure.groups_of(k):
            loadings = parameters.loadings[..., part, group.columns]
            yield Watched(loadings, partial(_loading, state, part.start, group.start))
            share = shares[..., k, group.columns].sum(axis=-1, keepdims=True)
            yield Watched(share, partial(_as, f"the share of {quote(group.label)} in {block}"))
        if k in state.custom:
            continue
        if k in steps.codings:
            own = state.posterior.blocks[k].own
            own = own.reshape(*by_chain, *own.shape[1:])
            yield Watched(own, partial(_of_feature, "a parameter of the family", state, part.start))
        elif state.isotropic[k]:
            yield Watched(
                parameters.noise[..., part][..., :1], partial(_as, f"the noise of {block}")
            )
        else:
            yield Watched(
                parameters.noise[..., part], partial(_of_feature, "the noise", state, part.start)
            )


def _pairs(block: Array) -> tuple[Array, Array]:
    """Evenly spaced features, each with one of another block. The choice is always the same."""
    first = np.unique(np.linspace(0, len(block) - 1, _PAIRS).astype(int))
    rng = np.random.default_rng(0)
    return first, np.array([rng.choice(np.flatnonzero(block != block[j])) for j in first])


def _feature(state: State, position: int) -> str:
    steps = state.preprocessing
    k = steps.block[position]
    label = steps.features[k][position - steps.slices[k].start]
    return f"{quote(label)} in block {quote(steps.names[k])}"


def _as(text: str, _: int) -> str:
    return text


def _of_feature(what: str, state: State, start: int, j: int, *_: int) -> str:
    return f"{what} of {_feature(state, start + j)}"


def _loading(state: State, start: int, first_component: int, j: int, c: int) -> str:
    component = state.structure.components[first_component + c]
    return f"the loading of {_feature(state, start + j)} on {quote(component)}"


def _pair(state: State, first: Array, second: Array, i: int) -> str:
    return f"the covariance of {_feature(state, first[i])} with {_feature(state, second[i])}"
