"""Fit the outcome's regression, given what the blocks say of each row.

The likelihood enters through pseudo-observations, as a family's does. Each round averages the prior
variances over their posterior, and brings the pseudo-observations to their fixed point. Further
rounds let single features explain what they can. Rows with less data count for less: what is
unknown of their linear predictor is added to their pseudo-observation's variance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pmjive.backend.ops import whiten
from pmjive.components.random_matrix import spectrum
from pmjive.model import constants
from pmjive.model.outcomes import Likelihood, Normal, Ordered, Softmax
from pmjive.posterior.outcome import OutcomePosterior, Regressors
from pmjive.solvers.outcome import penalties, single_effects
from pmjive.solvers.outcome.calibration import calibrated
from pmjive.solvers.outcome.single_effects import Marginal
from pmjive.support.types import Array, Moments

# Beyond this many axes in all, each block keeps its leading ones, which bounds the cost.
_AXES = 1200
# The shares of their variance that the many small effects may keep beside single effects.
_KEPT_SHARES = (1.0, 0.25, 1e-4)


def solve(
    rows: Regressors, values: Array, likelihood: Likelihood, slices: list[slice], power: float
) -> tuple[OutcomePosterior, bool]:
    """`slices` are the blocks', and each row's likelihood is raised to the `power`.

    Also says whether it converged.
    """
    state = _Regression(rows, values, likelihood, slices, power)
    first_move = state.run(singles=False)
    # Single features come second, or they would take what too small a prior has left unexplained.
    state.start_single_effects()
    move = max(first_move, state.run(singles=True))
    posterior = state.posterior()
    if isinstance(likelihood, Ordered | Softmax) and power == 1:
        posterior = calibrated(posterior, values[:, 0].astype(int), *state.held_out())
    return replace(posterior, floor=posterior.unknown(rows).min(axis=0)), move < 1


@dataclass(eq=False)
class _Regression:
    """The state of the iteration. Arrays by row have a column for each linear predictor.

    `mean` and `variance` are the linear predictors', `offset` the single effects' part of the
    former, and `unknown` the variance from missing data. `w` and `h` are the pseudo-observations.
    The priors are in units of `scale`, the sd of a number's noise.
    """

    rows: Regressors
    values: Array
    likelihood: Likelihood
    slices: list[slice]
    power: float

    def __post_init__(self) -> None:
        rows = self.rows
        shape = (len(self.values), self.likelihood.width)
        values = rows.residuals + rows.scores @ rows.loadings.T
        axes = [_axes(values[:, x], _AXES // len(self.slices)) for x in self.slices]
        #: The columns are the scores, and then the features' values along these axes.
        self.axes = linalg.block_diag(*axes)
        self.columns = np.hstack([rows.scores, values @ self.axes])
        sizes = np.square(rows.loadings).sum(axis=0)
        self.shapes = np.array(list(penalties.shapes(sizes, [x.shape[1] for x in axes])))
        #: A single effect is on a feature's value or on its residual.
        self.candidates = np.hstack([values, rows.residuals])
        nothing = np.zeros((self.candidates.shape[1], shape[1]))
        by_row = np.zeros(shape)
        self.singles = single_effects.Effects(nothing, nothing, by_row, by_row, 0.0)
        self.mean, self.variance, self.unknown, self.offset = np.zeros((4, *shape))
        self.degrees = self.likelihood.scaled * self.power * (len(self.values) - 1)
        self.w = np.zeros(shape)
        self.h = np.zeros(shape)
        self.scale = 1.0
        self.slope_variance = 1.0
        self.size = -np.inf
        self.step = 0.0
        self._refresh(1.0)

    @property
    def weights(self) -> Array:
        weights: Array = self.power * self.w / (1 + self.w * self.unknown)
        return weights

    @property
    def working(self) -> Array:
        working: Array = self.h / self.w
        return working

    def run(self, singles: bool) -> float:
        """Returns how far the linear predictors last moved, in standard deviations."""
        for _ in range(constants.OUTCOME_ROUNDS):
            last = self.mean
            if not singles:
                self.learn_priors()
            self.learn_noise()
            self.settle()
            if singles:
                self.add_single_effects()
            posterior = self.posterior()
            if not singles:
                self._learn_slopes_prior(posterior)
            unknown = posterior.unknown(self.rows)
            self.unknown = unknown - unknown.min(axis=0)
            move = float(np.sqrt(np.mean((self.mean - last) ** 2 / (self.variance + 1e-9))))
            if move < constants.OUTCOME_TOLERANCE:
                break
        return move

    def learn_priors(self) -> None:
        q = self.rows.design.shape[1]
        fixed = np.r_[constants.INTERCEPT_SD**2, [self.slope_variance] * (q - 1)]
        weights = self.weights * self.scale**2
        given = self.columns, self.shapes, weights, self.working / self.scale, self.degrees
        variances = penalties.averaged(self.rows.design * np.sqrt(fixed), *given)
        # Pseudo-observations hold the priors near those that made them, so a step that continues
        # the last one is doubled.
        size = np.log(variances @ np.square(self.columns).mean(axis=0) + 1e-300)
        step = float(np.clip(size - self.size, -1, 1))
        further = step * (step * self.step > 0 and not self.likelihood.scaled)
        self.size = float(size) + further
        self.step = step
        self.prior = np.r_[fixed, variances * np.exp(further)]
        self.x = self._regressors(self.prior)

    def learn_noise(self) -> None:
        if isinstance(self.likelihood, Normal):  # whose noise is the priors' scale
            self._condition()
            squares = np.vdot(self.working - self.offset, self._alpha()) + self.singles.misfit
            ratio = squares / self.degrees
            self.scale *= float(np.sqrt(max(ratio, 1e-12)))
            self.likelihood = replace(self.likelihood, noise=np.array(self.scale**2))
            self._refresh(1.0)

    def settle(self) -> None:
        """Bring the pseudo-observations and the likelihood's parameters to their fixed point."""
        for _ in range(constants.SEARCH_ITERATIONS):
            last = self.mean
            self._condition()
            if (
                self.likelihood.scaled
                or np.mean((self.mean - last) ** 2 / self.variance)
                < constants.OUTCOME_TOLERANCE**2 / 4
            ):
                break
            self.likelihood = self.likelihood.updated(self.values, self.mean, self.variance)
            self._refresh(constants.DAMPING)

    def start_single_effects(self) -> None:
        """Fit them beside all, a part or none of the many small effects, and keep the likeliest.

        The priors and the candidates then stay. Learnt again from what the single effects' means
        leave, they would follow the noise that those means have fitted, further in every round.
        """
        q = self.rows.design.shape[1]
        priors = [np.r_[self.prior[:q], share * self.prior[q:]] for share in _KEPT_SHARES]
        marginals = [self._marginals(self._regressors(prior) * self.scale) for prior in priors]
        extremes = marginals[0], marginals[-1]
        self.chosen = single_effects.likeliest(self.candidates, self.working, extremes)
        self.typical_weight = float(self.weights.mean()) * self.scale**2
        fits = [self._single_effects(each) for each in marginals]
        log_evidence = np.array([np.logaddexp(*fit.log_evidence) for fit in fits])
        if not self.likelihood.scaled:  # the evidence of pseudo-observations is only approximate
            log_evidence[0] += constants.WORTH
        best = int(log_evidence.argmax())
        self.prior = priors[best]
        self.x = self._regressors(priors[best])
        self._take(fits[best])

    def add_single_effects(self) -> None:
        self._take(self._single_effects(self.marginals))

    def posterior(self) -> OutcomePosterior:
        """With the prior V, the regressors X and the marginal precision Q, the coefficients have
        the mean ``V X' Q y`` and the covariance ``V - V X' Q X V``.
        """
        rows = self.rows
        prior = self.prior * self.scale**2
        q = self.rows.design.shape[1]
        size = q + rows.scores.shape[1]
        every = np.hstack([rows.design, self.columns])
        # A coefficient on values is one on the residuals, and adds to those on the scores.
        total = np.eye(size, len(prior))
        total[q:, size:] = rows.loadings.T @ self.axes
        weights = prior[:, None] * (every.T @ self._alpha())
        before = (total * prior) @ total.T
        cross = (every * prior) @ total.T
        gains = [
            (cross.T * w) @ cross - (cross.T @ a) @ (a.T @ cross) for w, a, _ in self.marginals
        ]
        mean = total @ weights
        covariance = before - np.array(gains)

        direct, apart = np.split(self.singles.mean, 2)
        on_scores = np.pad(rows.loadings.T @ direct, [(q, 0), (0, 0)])
        # For the PyMC model, a single effect widens the normal priors of what it touches.
        second = np.add(*np.split(self.singles.second.mean(axis=1), 2))
        by_feature = np.where(self.axes != 0, prior[size:], 0).max(axis=1, initial=0)
        return OutcomePosterior(
            likelihood=self.likelihood,
            mean=mean + on_scores,
            covariance=covariance,
            features=self.axes @ weights[size:] + direct + apart,
            feature_variance=self._per_square(covariance),
            floor=np.zeros(len(covariance)),
            prior=np.r_[np.diag(before) + np.square(on_scores).mean(axis=1), by_feature + second],
            power=np.array(self.power),
            direct=direct,
        )

    def held_out(self) -> Moments:
        """Each row's linear predictor without its own pseudo-observation."""
        diagonal = np.column_stack([w - np.square(a).sum(axis=1) for w, a, _ in self.marginals])
        # Their covariance is only approximate, and is not to make a row decide its own fit wholly.
        diagonal = np.maximum(diagonal - self.singles.absorbed, diagonal / 10)
        variance = np.maximum(1 / diagonal - 1 / self.w, 0)
        return self.working - self._alpha() / diagonal, variance

    def _regressors(self, prior: Array) -> Array:
        """Some that give this `prior` with standard normal coefficients."""
        x: Array = np.hstack([self.rows.design, self.columns]) * np.sqrt(prior)
        if x.shape[1] <= len(x):
            return x
        squares, vectors = spectrum(x)
        return np.asarray(vectors * np.sqrt(squares))

    def _single_effects(self, marginals: list[Marginal]) -> single_effects.Effects:
        weight = self.typical_weight / self.scale**2
        return single_effects.fitted(
            self.candidates, self.chosen, self.working, marginals, self.degrees, weight
        )

    def _take(self, singles: single_effects.Effects) -> None:
        self.singles = singles
        self.offset = self.candidates @ singles.mean

    def _per_square(self, covariance: Array) -> Array:
        """What design and scores leave of a held-out row's variance, by squared residual."""
        known = np.hstack([self.rows.design, self.rows.scores])
        leverage = self.weights * (self.variance - self._left() - self.singles.variance)
        rest = self.variance / np.maximum(1 - leverage, 1e-6) - self._left()
        rest -= np.einsum("cia,ia->ic", known @ covariance, known)
        squares = np.square(self.rows.residuals).sum(axis=1).mean()
        ratio: Array = rest.mean(axis=0).clip(0) / max(squares, 1e-12)
        return ratio

    def _learn_slopes_prior(self, posterior: OutcomePosterior) -> None:
        """By MacKay's rule, with one more slope of a quarter of the noise to keep it from 0."""
        slopes = slice(1, self.rows.design.shape[1])
        variances = np.einsum("caa->ca", posterior.covariance)[:, slopes]
        squares = np.square(posterior.mean[slopes] / self.scale).sum() + 1 / 16
        self.slope_variance = squares / ((1 - variances / posterior.prior[slopes]).sum() + 1)

    def _left(self) -> Array:
        """What a row's pseudo-observation leaves of the variance that its missing data make."""
        left: Array = self.unknown / (1 + self.w * self.unknown)
        return left

    def _refresh(self, damping: float) -> None:
        gradient, curvature = self.likelihood.pseudo_observations(
            self.values, self.mean, self.variance
        )
        if not self.likelihood.scaled:
            curvature = np.maximum(curvature, np.abs(gradient) / constants.PULL + 1e-9)
        self.w = self.w + damping * (curvature - self.w)
        self.h = self.h + damping * (gradient + curvature * self.mean - self.h)

    def _condition(self) -> None:
        """The normal posterior of the linear predictors, given the pseudo-observations."""
        x = self.x * self.scale
        self.marginals = self._marginals(x)
        variances = [np.square(a).sum(axis=1) / w**2 for w, a, _ in self.marginals]
        mean = self.offset + x @ (x.T @ self._alpha())
        kept = 1 / (1 + self.w * self.unknown)
        self.mean = kept * mean + (1 - kept) * self.working
        self.variance = (
            kept**2 * (np.column_stack(variances) + self.singles.variance) + self._left()
        )

    def _marginals(self, x: Array) -> list[Marginal]:
        """With the standard normal coefficients of `x` integrated out."""
        marginals = []
        for w in self.weights.T:
            inverse_root = whiten((x.T * w) @ x + np.eye(x.shape[1]))
            log_det = 2 * float(np.log(inverse_root.diagonal()).sum())
            marginals.append(Marginal(w, x @ inverse_root.T * w[:, None], log_det))
        return marginals

    def _alpha(self) -> Array:
        """The marginal precision times what the single effects leave of the pseudo-observations."""
        left = (self.working - self.offset).T
        return np.column_stack([x.times(y) for x, y in zip(self.marginals, left, strict=True)])


def _axes(values: Array, most: int) -> Array:
    """(feature, axis): a block's principal axes."""
    squares, vectors = spectrum(values)
    axes: Array = values.T @ (vectors / np.sqrt(squares))[:, :most]
    return axes
