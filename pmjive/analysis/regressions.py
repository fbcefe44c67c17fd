"""One outside variable on one component's scores, adjusted and with clusters if there are any."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pmjive.support.types import Array

Rows = list[dict[str, Any]]


class Given(NamedTuple):
    scores: Array
    design: Array  # a column of ones, then the terms to adjust for
    clusters: Array | None

    def regressors(self) -> tuple[Array, str | None]:
        """Independent columns for the design, then the scores; or why there is no estimate."""
        x = self.scores
        sizes = np.maximum(np.linalg.norm(self.design, axis=0), 1e-300)
        if len(x) < 3:
            return x, "fewer than 3 subjects"
        axes, lengths, _ = np.linalg.svd(self.design / sizes, full_matrices=False)
        axes = axes[:, lengths > 1e-8] * np.sqrt(len(x))
        reasons = {
            "the scores are constant": np.ptp(x) < 1e-10,
            "too few subjects for the adjustment": len(x) < axes.shape[1] + 2,
            "the adjustment explains the scores": np.ptp(x - axes @ (x @ axes) / len(x)) < 1e-10,
            "fewer than 3 clusters": self.clusters is not None and len(set(self.clusters)) < 3,
        }
        return np.column_stack([axes, x]), next((k for k, holds in reasons.items() if holds), None)


def linear(given: Given, column: pd.Series) -> Rows:
    from statsmodels.regression.linear_model import OLS

    x, note = given.regressors()
    note = note or ("the variable is constant" if column.nunique() < 2 else None)
    if note:
        return [{"test": "t", "note": note}]
    y = column.to_numpy(dtype=float)
    fitted = OLS(y, x).fit()
    without = OLS(y, x[:, :-1]).fit()
    if without.ssr <= 1e-20 * (y @ y):
        return [{"test": "t", "note": "the adjustment explains the variable"}]
    errors = fitted.bse[-1:]
    degrees = fitted.df_resid
    if given.clusters is not None:
        weights = np.ones((len(y), 1, 1))
        errors, degrees = _by_cluster(x, fitted.resid[:, None], weights, given.clusters)
    figures = _figures(fitted.params[-1], errors[0], degrees)
    return [{"test": "t", "r2": 1 - fitted.ssr / without.ssr, **figures}]


def logistic(given: Given, column: pd.Series, levels: list[Any]) -> Rows:
    from statsmodels.discrete.discrete_model import MNLogit

    test = "z" if given.clusters is None else "t"
    present = set(column)
    # Leaving out the subjects who have no score may have emptied a level.
    absent = [level for level in levels if level not in present]
    if absent:
        gone = [{"test": test, "level": x, "note": "no subject with a score"} for x in absent]
        left = [level for level in levels if level in present]
        return (logistic(given, column, left) if len(left) > 1 else []) + gone
    rows = [{"test": test, "level": level, "reference": levels[0]} for level in levels[1:]]
    codes = pd.Categorical(column.astype(object), categories=levels).codes
    x, note = given.regressors()
    note = note or ("the variable is constant" if len(levels) < 2 else None)
    note = note or ("perfect separation" if _separated(given.scores, codes) else None)
    if note:
        return [row | {"note": note} for row in rows or [{"test": test}]]
    model = MNLogit(codes, x)
    params, covariance, likelihood = _maximum(model)
    slopes = params[-1]
    errors = np.sqrt(np.diag(covariance)).reshape(len(slopes), -1)[:, -1]
    # A slope that runs away has an error that grows faster still.
    if not (errors * np.ptp(given.scores) < 1e4).all():
        return [row | {"note": "perfect separation, given the adjustment"} for row in rows]
    degrees = np.inf
    r2 = 1 - likelihood / _maximum(MNLogit(codes, x[:, :-1]))[2]
    if given.clusters is not None:
        chance = model.predict(params)[:, 1:]
        others = np.eye(len(levels))[:, 1:]
        weights = chance[:, :, None] * (others[1:] - chance[:, None, :])
        errors, degrees = _by_cluster(x, others[codes] - chance, weights, given.clusters)
    return [
        row | _figures(slope, error, degrees) | {"r2": r2}
        for row, slope, error in zip(rows, slopes, errors, strict=True)
    ]


def _figures(slope: float, error: float, degrees: float) -> dict[str, float]:
    """By Student's t, which with infinite `degrees` is the normal distribution."""
    statistic = slope / max(error, 1e-300)
    reach = stats.t.isf(0.025, degrees) * error
    return {
        "coefficient": slope,
        "statistic": statistic,
        "p": 2 * stats.t.sf(abs(statistic), degrees),
        "se": error,
        "lower": slope - reach,
        "upper": slope + reach,
    }


def _maximum(model: Any) -> tuple[Array, Array, float]:
    """The coefficients, their covariance and the log-likelihood, by Newton's method.

    It stops on the likelihood and not, as statsmodels does, on the coefficients: that of a site
    with only controls runs away for ever, while the others have long settled.
    """
    params = np.zeros(model.K * (model.J - 1))
    settled = False
    with np.errstate(all="ignore"):
        for _ in range(100):
            gradient = model.score(params)
            covariance = np.linalg.inv(1e-12 * np.eye(len(params)) - model.hessian(params))
            if settled:
                break
            step = covariance @ gradient
            settled = step @ gradient < 1e-10
            for _ in range(0 if settled else 30):
                if model.loglike(params + step) >= model.loglike(params):
                    break
                step = step / 2
            params = params + step
        else:
            covariance = covariance * np.nan
        return params.reshape(model.K, -1, order="F"), covariance, float(model.loglike(params))


def _by_cluster(x: Array, residuals: Array, weights: Array, clusters: Array) -> tuple[Array, float]:
    """The slopes' errors and their degrees of freedom, by leaving out one cluster at a time.

    That holds up where clusters are few. Each estimate without a cluster is one Newton step from
    the full one, and exact if linear.
    """
    codes = np.unique(clusters, return_inverse=True)[1]
    width = x.shape[1] * residuals.shape[1]
    n = codes.max() + 1
    gradients = np.zeros((n, width))
    bends = np.zeros((n, width, width))
    np.add.at(gradients, codes, np.einsum("il,ia->ila", residuals, x).reshape(-1, width))
    np.add.at(bends, codes, np.einsum("ilm,ia,ib->ilamb", weights, x, x).reshape(-1, width, width))
    moves = np.linalg.pinv(bends.sum(axis=0) - bends, 1e-10, hermitian=True) @ gradients[..., None]
    error = np.sqrt(np.square(moves.reshape(n, -1, x.shape[1])[..., -1]).sum(axis=0) * (n - 1) / n)
    return error, float(n - 1)


def _separated(x: Array, codes: Array) -> bool:
    """Whether some threshold has every level wholly on one side, so that no maximum exists."""
    spans = np.array(sorted((x[codes == c].min(), x[codes == c].max()) for c in np.unique(codes)))
    return bool((np.maximum.accumulate(spans[:-1, 1]) <= spans[1:, 0]).any())
