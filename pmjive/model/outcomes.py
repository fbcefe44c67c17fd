"""The outcome's likelihood given its linear predictor, for each kind of outcome.

    number      y ~ Normal(centre + unit eta, sd)
    classes     y ~ Categorical(softmax(eta)); with two, Bernoulli(logistic(eta))
    ordered     P(y <= c) = logistic(cutpoint_c - eta)
    survival    the hazard is h(t) exp(eta), with h constant between knots

Linear predictors have the shape (row, column), with one column unless there are three or more
classes. Values are a cohort's `outcome`, without missing rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pmjive.data.outcomes import Outcome
from pmjive.model import constants
from pmjive.model.observation import nodes
from pmjive.support.types import Array, Moments, Tensor

# A linear predictor's sd can be several units here, where a logistic curve needs many nodes.
_NODES = 24
# Pairs of points for averaging a softmax; probabilities are then right to about 0.001.
_DRAWS = 256


class Observed(NamedTuple):
    """A PyMC distribution, and what it observes."""

    distribution: Tensor
    values: Array
    row: Array  # the row that each of those belongs to


def _by_row(distribution: Tensor, values: Array) -> Observed:
    return Observed(distribution, values, np.arange(len(values)))


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """Its fields are arrays, which hold its own parameters."""

    #: Whether the noise has an unknown scale, in which the priors are then stated.
    scaled = False

    @property
    def width(self) -> int:
        return 1

    @abstractmethod
    def pseudo_observations(self, values: Array, mean: Array, variance: Array) -> Moments:
        """The log density's expected gradient and curvature, under a normal linear predictor."""

    def updated(self, values: Array, mean: Array, variance: Array) -> "Likelihood":
        """With its own parameters moved towards their best."""
        return self

    @abstractmethod
    def predicted(self, mean: Array, variance: Array) -> dict[str, Array]:
        """Averaged over a normal linear predictor."""

    @abstractmethod
    def distribution(self, eta: Tensor, values: Array) -> Observed:
        """In the open PyMC model, with priors on its own parameters."""

    @abstractmethod
    def log_density(self, values: Array, eta: Array) -> Array:
        """(..., row): that of `distribution`, up to a constant, for `eta` (..., row, column)."""

    @property
    def variables(self) -> dict[str, Array]:
        """By name, its values of the positive variables that `distribution` declares."""
        return {}

    def at(self, variables: Mapping[str, Array]) -> "Likelihood":
        """With other values of those."""
        return self

    def log_prior(self, logarithms: Array) -> float:
        """The prior of its variable's logarithms, up to a constant. It is centred on its own."""
        (centre,) = map(np.log, self.variables.values())
        return -float(np.square(logarithms - centre).sum()) / constants.PARAMETER_SD**2 / 2


@dataclass(frozen=True, eq=False)
class Normal(Likelihood):
    centre: Array
    unit: Array
    noise: Array  # the variance, in that unit
    scaled = True

    def pseudo_observations(self, values: Array, mean: Array, variance: Array) -> Moments:
        left = (values[:, :1] - self.centre) / self.unit - mean
        return left / self.noise, np.ones(mean.shape) / self.noise

    def predicted(self, mean: Array, variance: Array) -> dict[str, Array]:
        sd = np.sqrt(variance[:, 0] + self.noise)
        return {"estimate": self.centre + self.unit * mean[:, 0], "sd": self.unit * sd}

    def distribution(self, eta: Tensor, values: Array) -> Observed:
        sd = pm.HalfNormal("outcome_sd", float(self.unit))
        return _by_row(pm.Normal.dist(self.centre + self.unit * eta[:, 0], sd), values[:, 0])

    def log_density(self, values: Array, eta: Array) -> Array:
        left = (values[:, 0] - self.centre) / self.unit - eta[..., 0]
        return np.asarray(-(left**2 / self.noise + np.log(self.noise)) / 2)

    @property
    def variables(self) -> dict[str, Array]:
        return {"outcome_sd": np.asarray(self.unit * np.sqrt(self.noise))}

    def at(self, variables: Mapping[str, Array]) -> "Normal":
        return replace(self, noise=np.square(variables["outcome_sd"] / self.unit))

    def log_prior(self, logarithms: Array) -> float:
        """Half-normal, with the Jacobian."""
        return float(np.sum(logarithms - np.square(np.exp(logarithms) / self.unit) / 2))


@dataclass(frozen=True, eq=False)
class Ordered(Likelihood):
    """Also two classes, with one cutpoint."""

    cutpoints: Array

    def pseudo_observations(self, values: Array, mean: Array, variance: Array) -> Moments:
        (below, above) = self._bounds(values, mean, variance)
        weights = nodes(_NODES)[1]
        curvature = below * (1 - below) + above * (1 - above)
        return ((below + above - 1) @ weights)[:, None], (curvature @ weights)[:, None]

    def updated(self, values: Array, mean: Array, variance: Array) -> "Ordered":
        """Each cutpoint by Newton's method on the logistic regression of being at or below it."""
        points, weights = nodes(_NODES)
        chance = special.expit(self.cutpoints[:, None, None] - mean - np.sqrt(variance) * points)
        seen = (values[:, 0] <= np.arange(len(self.cutpoints))[:, None]).sum(axis=1)
        step = (seen - (chance @ weights).sum(axis=1)) / (
            ((chance * (1 - chance)) @ weights).sum(axis=1) + 1
        )
        moved = self.cutpoints + (step - step.mean()).clip(-1, 1)  # the intercept has the rest
        return replace(self, cutpoints=np.sort(moved) + 1e-6 * np.arange(len(moved)))

    def predicted(self, mean: Array, variance: Array) -> dict[str, Array]:
        points, weights = nodes(_NODES)
        below = (
            special.expit(self.cutpoints[:, None, None] - mean - np.sqrt(variance) * points)
            @ weights
        )
        return {"probability": np.diff(below.T, prepend=0, append=1)}

    def distribution(self, eta: Tensor, values: Array) -> Observed:
        codes = values[:, 0].astype(int)
        first = self.cutpoints[0]
        if len(self.cutpoints) == 1:
            return _by_row(pm.Bernoulli.dist(logit_p=eta[:, 0] - first), codes)
        gaps = pm.LogNormal("outcome_gaps", np.log(np.diff(self.cutpoints)), constants.PARAMETER_SD)
        cutpoints = first + pt.concatenate([[0.0], pt.cumsum(gaps)])
        return _by_row(pm.OrderedLogistic.dist(eta[:, 0], cutpoints), codes)

    def log_density(self, values: Array, eta: Array) -> Array:
        edges = np.r_[-np.inf, self.cutpoints, np.inf]
        codes = values[:, 0].astype(int)
        low = edges[codes]
        high = edges[codes + 1]
        between = special.log_expit(high - eta[..., 0]) + special.log_expit(eta[..., 0] - low)
        return np.asarray(between + np.log(-np.expm1(low - high)))

    @property
    def variables(self) -> dict[str, Array]:
        return {"outcome_gaps": np.diff(self.cutpoints)} if len(self.cutpoints) > 1 else {}

    def at(self, variables: Mapping[str, Array]) -> "Ordered":
        gaps = variables["outcome_gaps"] if len(self.cutpoints) > 1 else np.zeros(0)
        return replace(self, cutpoints=self.cutpoints[0] + np.r_[0, np.cumsum(gaps)])

    def _bounds(self, values: Array, mean: Array, variance: Array) -> Array:
        """(2, row, node): the probabilities of a lower class, and of this or a lower one."""
        edges = np.r_[-np.inf, self.cutpoints, np.inf]
        codes = values[:, :1].astype(int)
        eta = mean + np.sqrt(variance) * nodes(_NODES)[0]
        bounds: Array = special.expit([edges[codes] - eta, edges[codes + 1] - eta])
        return bounds


@dataclass(frozen=True, eq=False)
class Softmax(Likelihood):
    base: Array  # the logarithms of the classes' shares

    @property
    def width(self) -> int:
        return len(self.base)

    def pseudo_observations(self, values: Array, mean: Array, variance: Array) -> Moments:
        """The curvature lies in the contrasts of the C classes, so theirs is C / (C - 1) times the
        diagonal's.
        """
        first, second = self._moments(mean, variance)
        seen = values[:, :1] == np.arange(self.width)
        return seen - first, (first - second).clip(0) / (1 - 1 / self.width)

    def predicted(self, mean: Array, variance: Array) -> dict[str, Array]:
        return {"probability": self._moments(mean, variance)[0]}

    def distribution(self, eta: Tensor, values: Array) -> Observed:
        return _by_row(pm.Categorical.dist(logit_p=self.base + eta), values[:, 0].astype(int))

    def log_density(self, values: Array, eta: Array) -> Array:
        logs = special.log_softmax(self.base + eta, axis=-1)
        return np.asarray(logs[..., np.arange(len(values)), values[:, 0].astype(int)])

    def _moments(self, mean: Array, variance: Array) -> Moments:
        """(row, class): the probabilities' means and mean squares.

        Single precision is finer than the draws' own error, and several times as fast.
        """
        logits = self.base + mean
        moments = np.zeros((2, *mean.shape))
        logits = (logits - logits.max(axis=1, keepdims=True)).clip(-40)
        given = logits, np.sqrt(variance).clip(0, 10), normal_points(self.width)
        logits, sd, draws = (np.ascontiguousarray(x.T, "f4") for x in given)
        for rows in (slice(i, i + 64) for i in range(0, len(mean), 64)):
            chance = np.exp(logits[:, rows, None] + sd[:, rows, None] * draws[:, None])
            chance /= chance.sum(axis=0)
            moments[:, rows] = chance.mean(axis=-1).T, np.square(chance).mean(axis=-1).T
        first, second = moments / moments[0].sum(axis=1, keepdims=True)
        return first, second


@dataclass(frozen=True, eq=False)
class Hazard(Likelihood):
    """The piecewise exponential model (Friedman, 1982)."""

    knots: Array  # where each interval starts
    rates: Array

    def exposure(self, times: Array) -> Array:
        """(..., interval): the time spent in each."""
        spent: Array = np.clip(times[..., None] - self.knots, 0, np.diff(self.knots, append=np.inf))
        return spent

    def pseudo_observations(self, values: Array, mean: Array, variance: Array) -> Moments:
        expected = (self.exposure(values[:, 0]) @ self.rates)[:, None] * _rate(mean, variance)
        return values[:, 1:] - expected, expected

    def updated(self, values: Array, mean: Array, variance: Array) -> "Hazard":
        """Each interval's events over its time at risk, weighted by ``E[exp(eta)]``."""
        events = np.bincount(self._interval(values), values[:, 1], len(self.knots))
        return replace(
            self, rates=events / (_rate(mean, variance)[:, 0] @ self.exposure(values[:, 0]))
        )

    def predicted(self, mean: Array, variance: Array) -> dict[str, Array]:
        return {"risk": mean[:, 0]}

    def survival(self, mean: Array, variance: Array, times: Array) -> Array:
        """(row, time), for `times` by row: ``E[exp(-H(t) exp(eta))]``."""
        points, weights = nodes(_NODES)
        rates = _rate(mean + np.sqrt(variance) * points, 0)[:, None]
        surviving: Array = np.exp(-(self.exposure(times) @ self.rates)[..., None] * rates) @ weights
        return surviving.clip(0, 1)

    def distribution(self, eta: Tensor, values: Array) -> Observed:
        """The likelihood is that of Poisson counts, of 0 or 1 event in each interval at risk."""
        rates = pm.LogNormal("outcome_hazard", np.log(self.rates), constants.PARAMETER_SD)
        spent = self.exposure(values[:, 0])
        last = self._interval(values)
        row, interval = np.nonzero(np.arange(len(self.knots)) <= last[:, None])
        spent = np.maximum(spent[row, interval], 1e-9 * spent.max())  # for an event at time 0
        events = (interval == last[row]) * values[row, 1]
        counts = pm.Poisson.dist(spent * rates[interval] * pt.exp(eta[row, 0]))
        return Observed(counts, events.astype(int), row)

    def log_density(self, values: Array, eta: Array) -> Array:
        log_hazard = np.log(self.rates)[self._interval(values)] + eta[..., 0]
        cumulative = (self.exposure(values[:, 0]) @ self.rates) * _rate(eta[..., 0], 0)
        return np.asarray(values[:, 1] * log_hazard - cumulative)

    @property
    def variables(self) -> dict[str, Array]:
        return {"outcome_hazard": self.rates}

    def at(self, variables: Mapping[str, Array]) -> "Hazard":
        return replace(self, rates=variables["outcome_hazard"])

    def _interval(self, values: Array) -> Array:
        return (self.knots.searchsorted(values[:, 0]) - 1).clip(0)


def without_predictors(outcome: Outcome, values: Array) -> Likelihood:
    """The likelihood that fits the values where every linear predictor is 0."""
    y = values[:, 0]
    nothing = np.zeros((len(values), 1))
    if outcome.kind == "number":
        return Normal(np.array(y.mean()), np.array(y.std()), np.array(1.0))
    if outcome.kind == "survival":
        # As many intervals as each has events, which balances the steps' bias against their noise.
        times = np.sort(y[values[:, 1] > 0])
        number = int(np.sqrt(len(times)))
        knots = np.unique(np.r_[0, times[len(times) * np.arange(1, number) // number]])
        knots = knots[(knots < times[-1]) | (knots == 0)]
        return Hazard(knots, np.ones(len(knots))).updated(values, nothing, nothing)
    shares = np.bincount(y.astype(int), minlength=len(outcome.levels)) + 0.5
    if outcome.kind == "classes" and len(shares) > 2:
        return Softmax(np.log(shares / shares.sum()))
    return Ordered(special.logit(shares.cumsum()[:-1] / shares.sum()))


def _rate(mean: Array, variance: Any) -> Array:
    rate: Array = np.exp(np.minimum(mean + variance / 2, 50))
    return rate


@cache
def normal_points(width: int) -> Array:
    """Sobol points in antithetic pairs, with exactly the identity for their covariance."""
    points = stats.qmc.MultivariateNormalQMC(np.zeros(width), seed=0).random(
        _DRAWS * 2 ** (width // _DRAWS)
    )
    u, _, v = np.linalg.svd(points, full_matrices=False)
    draws: Array = np.vstack([u @ v, -u @ v]) * np.sqrt(len(u))
    return draws
