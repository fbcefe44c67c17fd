"""A prior on the scores that the package does not know needs no change to a solver or a result."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import pmjive as pj
from pmjive.model.score_priors import ScorePrior
from pmjive.solvers.variational import people_start
from pmjive.storage import posteriors


@dataclass(frozen=True, eq=False, kw_only=True)
class Autoregressive(ScorePrior):
    """Scores correlate at ``persistence ** lag``. That is learnt by Newton's method."""

    persistence: np.ndarray

    is_learning = True

    @classmethod
    def equal(cls, rank, n_levels):
        return cls(np.eye(rank), persistence=np.array(0.5))

    @property
    def shares(self):
        return np.outer([0, 0, 1, 0], np.ones(len(self.precision)))  # all of it is drift

    def over_visits(self, schedules):
        return np.einsum("pvw,ab->pvawb", self.persistence ** lags(schedules), self.covariance)

    def sums_over_visits(self, schedules, sizes, outer, marginal):
        lag = lags(schedules)
        slope = np.einsum("pvw,ab->pvawb", lag * self.persistence ** (lag - 1), self.covariance)
        gradient = np.vdot(slope, outer - sizes[:, None, None, None, None] * marginal) / 2
        product = np.einsum("pvawb,pwbxc->pvaxc", marginal, slope)
        return gradient, np.einsum("p,pvawb,pwbva->", sizes, product, product) / 2

    def updated(self, sums):
        gradient, information = sums.of_visits
        return replace(
            self, persistence=np.clip(self.persistence + gradient / information, 0, 0.99)
        )

    def mapped(self, matrix):
        return replace(self, precision=super().mapped(matrix).precision)

    def restructured(self, sources):
        return replace(self, precision=np.eye(len(sources)))

    def can_correlate(self, mask):
        return False


def lags(schedules):
    return np.abs(schedules.elapsed[:, :, None] - schedules.elapsed[:, None])


def test_an_autoregressive_prior_is_fitted_saved_and_forecast_from(monkeypatch, tmp_path):
    monkeypatch.setattr(people_start, "RepeatedScores", Autoregressive)
    monkeypatch.setitem(posteriors._SCORE_PRIORS, Autoregressive, {"phi": ("", "persistence")})
    rng = np.random.default_rng(0)
    visits = np.arange(4)
    covariance = 0.8 ** np.abs(visits[:, None] - visits)
    scores = rng.multivariate_normal(np.zeros(4), covariance, 300).reshape(-1, 1)
    blocks = {name: scores + rng.standard_normal((1200, 8)) for name in "ab"}
    design = {"person": np.repeat(np.arange(300), 4), "time": np.tile(visits, 300)}
    pj.ProJIVE(blocks, **design).fit().save(tmp_path / "fit.nc")

    fit = pj.load(tmp_path / "fit.nc")
    assert fit.joint_rank == 1
    assert "joint" in repr(fit)
    persistence = fit.priors.scores.persistence
    assert persistence == pytest.approx(0.8, abs=0.04)  # three standard errors
    last = fit.scores.values[3::4, 0]
    ahead = fit.forecast([5])["estimate"].values[:, 0, 0]
    np.testing.assert_allclose(ahead, persistence**2 * last, atol=1e-6)
