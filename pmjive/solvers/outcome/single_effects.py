"""Single features' effects on the outcome, beside the many small ones of `penalties`.

Together they have the prior of the predictors' direct effects: a normal part, plus a large part
that is mostly zero. The number and the size of the large effects are averaged over their posterior,
and there are none with the probability 1/2. Features are correlated here, so each case is fitted by
expectation propagation (Hernandez-Lobato, Hernandez-Lobato and Suarez, 2015), with the other
coefficients integrated out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pmjive.model import constants
from pmjive.support.types import Array

# The cases: each expected number of effects, with each ratio of their variance to the noise's.
_NUMBERS = np.repeat([1.5, 5.0, 15.0], 3)
_RATIOS = np.tile([0.1, 0.4, 1.6], 3)
# All candidates move at once, and so only half of the way. Most cases settle in this many steps.
_STEPS = 16
# Candidates that correlate more than this are copies, whose evidence would be counted twice. The
# value and the residual of a feature that hardly loads are such a pair.
_COPY = 0.95


class Effects(NamedTuple):
    mean: Array  # (candidate, column)
    second: Array  # (candidate, column): the second moments
    variance: Array  # (row, column): of their part of the linear predictors
    #: (row, column): the diagonal of ``Q X Cov X' Q``, which they take from the precision Q.
    absorbed: Array
    misfit: float  # what their variance adds to the expected squared residuals, under Q
    #: The logarithm of the evidence, if there are any such effects and if there are none.
    log_evidence: tuple[float, float] = (0.0, 0.0)


class Marginal(NamedTuple):
    """One column's precision, with the other coefficients integrated out: ``Q = W - A A'``."""

    weights: Array
    root: Array  # A
    log_det: float  # of Q, less that of W

    def times(self, values: Array) -> Array:
        """`values` has a last dimension of rows."""
        product: Array = self.weights * values - (values @ self.root) @ self.root.T
        return product

    def information(self, candidates: Array) -> Array:
        lost = np.square(self.root.T @ candidates).sum(axis=0)
        return np.asarray(np.maximum(self.weights @ np.square(candidates) - lost, 1e-12))


class _Likelihood(NamedTuple):
    """``noise**(degrees / 2) exp(-noise (squares - 2 b' linear + b' gram b) / 2)``, by column."""

    gram: Array  # (column, candidate, candidate)
    linear: Array  # (column, candidate)
    squares: float
    degrees: float  # 0 if the noise's precision is known to be 1
    per_column: float  # C classes have C - 1 contrasts


def likeliest(candidates: Array, working: Array, cases: Sequence[Sequence[Marginal]]) -> Array:
    """The candidates with the largest z statistics under any of the `cases`, without copies."""
    rankings = []
    for marginals in cases:
        squares = np.zeros(candidates.shape[1])
        for marginal, values in zip(marginals, working.T, strict=True):
            gradient = marginal.times(values) @ candidates
            squares += np.square(gradient) / marginal.information(candidates)
        rankings.append(np.argsort(-squares, kind="stable")[: constants.SINGLE_CANDIDATES])
    in_order = np.array(list(dict.fromkeys(np.column_stack(rankings).ravel())))
    columns = candidates[:, in_order]
    directions = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
    copies_a_likelier = np.tril(np.abs(directions.T @ directions) > _COPY, -1).any(axis=1)
    return np.sort(in_order[~copies_a_likelier])


def fitted(
    candidates: Array,
    chosen: Array,
    working: Array,
    marginals: Sequence[Marginal],
    degrees: float,
    weight: float,
) -> Effects:
    """Only the `chosen` candidates may get an effect; the others count against the evidence.

    With `degrees` of freedom, the noise and the other priors have an unknown common scale. The
    effects' sizes are in units of the noise of a row with this `weight`.
    """
    rows = candidates[:, chosen]
    weighted = np.array([marginal.times(rows.T) for marginal in marginals])
    squares = sum(y @ marginal.times(y) for marginal, y in zip(marginals, working.T, strict=True))
    per_column = max(len(marginals) - 1, 1) / len(marginals)
    linear = np.vecdot(weighted, working.T[:, None])
    likelihood = _Likelihood(weighted @ rows, linear, max(squares, 1e-12), degrees, per_column)
    noise = degrees / likelihood.squares if degrees else 1.0
    slab = np.minimum(_NUMBERS / candidates.shape[1], 0.5)
    wide = _RATIOS / (slab * candidates.shape[1] * noise * weight)
    means, covariances, log_evidence = _propagated(likelihood, slab, wide, noise)

    left_out = np.delete([marginal.information(candidates) for marginal in marginals], chosen, 1)
    factors = np.exp(-per_column * np.log1p(wide[:, None, None] * noise * left_out).sum(axis=1) / 2)
    log_evidence += np.log1p(slab[:, None] * (factors - 1)).sum(axis=1) - np.log(len(slab))
    of_none = per_column * (degrees * np.log(noise) - noise * likelihood.squares) / 2
    posterior = special.softmax(np.r_[log_evidence, of_none])[:-1]

    mean = np.tensordot(posterior, means, 1)
    second = np.tensordot(posterior, covariances + means[..., None] * means[..., None, :], 1)
    covariance = second - mean[..., None] * mean[:, None]
    table = np.zeros((2, candidates.shape[1], len(marginals)))
    table[:, chosen] = mean.T, np.einsum("cjj->jc", second)
    common = per_column * sum(marginal.log_det for marginal in marginals) / 2
    return Effects(
        mean=table[0],
        second=table[1],
        variance=np.vecdot(rows @ covariance, rows).T.clip(0),
        absorbed=noise * np.vecdot(weighted.mT @ covariance, weighted.mT).T,
        misfit=float(np.vdot(covariance, likelihood.gram)),
        log_evidence=(float(special.logsumexp(log_evidence) + common), float(of_none + common)),
    )


def _propagated(
    likelihood: _Likelihood, slab: Array, wide: Array, first_noise: float
) -> tuple[Array, Array, Array]:
    """By case: the means (column, candidate), their covariances, and the log evidence.

    Each candidate's prior is replaced by a normal one. Its *cavity* is the likelihood that the data
    and all other priors leave it. The normal prior moves so that, with the cavity, it gives the
    moments that the true prior does. An unknown noise takes a step of the EM each time. The
    evidence is the least of the last steps', since a case that still oscillates can overstate it.
    """
    gram, linear, squares, degrees, per_column = likelihood
    slab = slab[:, None, None]
    wide = wide[:, None, None]
    variance = np.broadcast_to(slab * wide, (len(slab), *linear.shape))
    centre = np.zeros(variance.shape)
    noise = np.full(slab.shape, first_noise * (2 if degrees else 1))  # as if half were explained
    log_evidence = np.full(len(slab), np.inf)
    for step in range(_STEPS):
        sd = np.sqrt(variance)
        outer = sd[..., None] * sd[..., None, :]
        precision = noise[..., None] * gram * outer + np.eye(gram.shape[-1])
        inverse = np.linalg.inv(precision)
        covariance = inverse * outer
        pull = noise * (linear - np.einsum("cjk,gck->gcj", gram, centre))
        mean = centre + np.einsum("gcjk,gck->gcj", covariance, pull)

        # The cavity is exp(score b - information b**2 / 2).
        kept = inverse.diagonal(0, -2, -1)
        information = np.maximum((1 - kept) / kept / variance, 1e-12)
        score = (mean - centre) / (kept * variance) + information * centre
        spread = 1 / (information + 1 / wide)
        log_factor = (score**2 * spread + np.log(spread / wide)).sum(axis=1, keepdims=True) / 2
        log_odds = special.logit(slab) + per_column * log_factor

        if step >= _STEPS - constants.WINDOW:
            # The evidence under the normal priors, times each true prior's over its normal one's.
            of_normal = degrees * np.log(noise.ravel()) - noise.ravel() * _squares(
                likelihood, centre
            )
            of_normal -= np.linalg.slogdet(precision)[1].sum(axis=1)
            of_stand_in = (score + centre / variance) ** 2 * kept * variance - centre**2 / variance
            of_normal += (pull * (mean - centre) - of_stand_in - np.log(kept)).sum(axis=(1, 2))
            of_true = (np.log1p(-slab) + np.logaddexp(0, log_odds)).sum(axis=(1, 2))
            log_evidence = np.minimum(log_evidence, per_column * of_normal / 2 + of_true)

        inside = special.expit(log_odds)
        matched_mean = inside * spread * score
        matched = inside * (spread + (1 - inside) * np.square(spread * score))
        # Where the true prior would widen the cavity, the normal one can only be wide.
        matched = np.clip(matched, 1e-10 * spread, 0.9 / information)
        new_variance = 1 / (1 / matched - information)
        centre = (centre + new_variance * (matched_mean / matched - score)) / 2
        variance = (variance + new_variance) / 2
        if degrees:
            misfit = _squares(likelihood, mean) + np.einsum("gcjk,cjk->g", covariance, gram)
            noise = degrees / np.maximum(misfit, 1e-9 * squares)[:, None, None]
    return mean, covariance, log_evidence


def _squares(likelihood: _Likelihood, effects: Array) -> Array:
    """(case): of the residuals, at these `effects`."""
    fitted_part = np.einsum("cjk,gck->gcj", likelihood.gram, effects)
    change = (effects * (fitted_part - 2 * likelihood.linear)).sum(axis=(1, 2))
    return np.asarray(likelihood.squares + change)
