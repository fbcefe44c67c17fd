"""Priors on the scores against dense formulas and PyMC's own density."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pmjive.components import naming
from pmjive.model.score_priors import CorrelatedScores, ScorePrior

COVARIANCE = np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.4], [-0.3, 0.4, 0.8]])
PRIOR = ScorePrior(np.linalg.inv(COVARIANCE))


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize("slopes", [None, np.array([[1.0, -2, 0.5], [0.3, 0, 1]])])
def test_its_variables_have_its_distribution(slopes):
    design = np.c_[np.ones(4), np.arange(4)]
    with pm.Model(coords={"subject": range(4), "first": [0], "rest": [0, 1]}) as model:
        groups = {"z": (slice(0, 1), ("subject", "first")), "b": (slice(1, 3), ("subject", "rest"))}
        PRIOR.declare(groups, None if slopes is None else design @ slopes)
    scores = np.random.default_rng(0).standard_normal((4, 3))
    found = model.compile_logp()({"z": scores[:, :1], "b": scores[:, 1:]})
    centred = scores if slopes is None else scores - design @ slopes
    assert found == pytest.approx(stats.multivariate_normal(cov=COVARIANCE).logpdf(centred).sum())


def learnt_correlations(scores):
    rank = scores.shape[1]
    prior = CorrelatedScores.start(
        ScorePrior.standard(rank), 0.8 ** np.arange(rank), np.eye(rank, dtype=bool)
    )
    for _ in range(200):
        prior = prior.given_moments(scores.T @ scores, len(scores))
    sd = np.sqrt(np.diag(prior.covariance))
    return prior.covariance / np.outer(sd, sd)


def test_chance_correlations_are_shrunk_away_and_real_ones_are_kept():
    scores, below = np.random.default_rng(0).standard_normal((100, 10)), np.tril_indices(10, -1)
    sample = np.abs(np.corrcoef(scores.T)[below]).mean()
    assert np.abs(learnt_correlations(scores)[below]).mean() < sample / 3
    scores[:, 1] += scores[:, 0]
    assert learnt_correlations(scores)[0, 1] == pytest.approx(np.corrcoef(scores.T)[0, 1], abs=0.05)


@pytest.mark.parametrize("wanted", [0, 1])
def test_naming_changes_the_basis_and_nothing_else(wanted):
    mask = np.array([[True, True, False], [False, False, True]])
    pairs = np.array([[0, wanted], [wanted, 0]])
    basis, named = naming.name(COVARIANCE, mask, pairs, np.ones(3), np.array([5, 5]))
    assert named.all(axis=0).sum() == wanted
    for factors, components in zip(mask, named, strict=True):  # no block needs another component
        np.testing.assert_allclose(basis[np.ix_(factors, ~components)], 0, atol=1e-12)
    # One shared component takes up all that a block of one factor has in common with another.
    assert PRIOR.of(basis).is_standard == bool(wanted)
