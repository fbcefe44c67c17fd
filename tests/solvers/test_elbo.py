"""The ELBO is that of the PyMC model: E[log p - log q], by Monte Carlo over the fit's posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import pmjive as pj
from pmjive.backend.compat import interpret
from pmjive.data.preprocessing.design import Role
from pmjive.estimates.prediction import Predictor
from pmjive.model.families.standard import NAMED
from pmjive.model.loading_priors import point_normal
from pmjive.model.names import Names
from tests import support

pytestmark = pytest.mark.usefixtures("without_compiling")


class Sampler:
    """Draws every variable of the latent model, and adds up their log density under the fit."""

    def __init__(self, fit, standardised=True):
        self.standardised = standardised
        self.state, self.rng = fit._state, np.random.default_rng(0)
        self.fitted, self.names = self.state.posterior, Names(self.state.structure)
        predictor = Predictor.of(self.state, self.state.cohort)
        (self.units,) = predictor.batches(self.state.cohort.whole())
        self.units.settle(self.fitted)
        self.found = self.units.condition(self.fitted.of_components())
        self.slabs = {
            k: self.slab_of(x) for k, x in enumerate(self.fitted.blocks) if self.fitted.sparse
        }
        self.laplace = {
            k: self.laplace_of(k) for k in self.units.approximated if self.fitted.blocks[k].own.size
        }

    def normal(self, mean, root):
        white = self.rng.standard_normal(mean.shape)
        self.log_q += stats.norm.logpdf(white).sum() - np.linalg.slogdet(root)[1].sum()
        return mean + (root @ white[..., None])[..., 0]

    def __call__(self):
        state, names, q, self.log_q = self.state, self.names, self.fitted.n_terms, 0.0
        scores = self.normal(self.found.mean, self.found.root.mT[self.found.pattern])
        point = {names.scores(g): scores[:, g.columns] for g in state.structure.groups}
        for k, (block, each) in enumerate(zip(self.fitted.blocks, state.observations, strict=True)):
            drawn = (
                self.sparse(k)
                if self.slabs
                else self.normal(block.mean, block.axes * np.sqrt(block.spread)[:, None])
            )
            units = (
                each.unit[:, None]
                / np.r_[state.preprocessing.design.units(*Role), [1] * (drawn.shape[1] - q)]
            )
            patterns = self.standardised and np.count_nonzero(self.fitted.change) > self.fitted.rank
            if patterns:  # the model's variables are then standardised loadings of the factors
                units[:, q:] = block.prior.variance[q:] ** -0.5
            drawn, self.log_q = drawn * units, self.log_q - np.log(units).sum()
            point |= {names.mean(k): drawn[:, 0], names.slopes(k): drawn[:, 1:q].T}
            point[f"patterns_{names.blocks[k]}"] = drawn[:, q:]
            loadings = drawn[:, q:] @ self.fitted.change[block.columns[q:] - q]
            for group in state.structure.groups_of(k):
                point[names.loadings[group, k]] = loadings[:, group.columns]
            if each.gaussian:
                noise = stats.invgamma(
                    block.noise_shape, scale=block.noise_shape / block.precision * each.unit**2
                )
                variance = noise.rvs(random_state=self.rng)
                point[f"{names.noise(k)}_log__"] = np.log(variance)
                self.log_q += noise.logpdf(variance).sum()
            elif k in self.laplace:
                own, shared = self.laplace[k]
                point[names.own("unconstrained", k)] = self.normal(block.own[:, ~each.shared], own)
                point[names.own("unconstrained_shared", k)] = self.normal(
                    block.own[0, each.shared], shared
                )
        return point, self.log_q

    def laplace_of(self, k):
        """Roots of the covariances of each feature's own parameters, and of the shared ones."""
        block, each = self.state.posterior.blocks[k], self.state.observations[k]
        eta, variance = self.found.linear_predictor(k)
        values, held = self.units.data.values[k], np.diag(1 / block.noise_prior.variance)
        information = each.gradient(values, eta, np.sqrt(variance), block.own)[1]
        return [
            np.linalg.cholesky(np.linalg.inv((x + held)[..., which, :][..., which]))
            for x, which in ((information, ~each.shared), (information.sum(axis=0), each.shared))
        ]

    def slab_of(self, block):
        """Each coefficient's chance of the slab, and its mean and sd there, from its mean."""
        found = np.empty((3, *block.mean.shape))
        for c, prior in enumerate(zip(block.prior.slab, block.prior.variance, strict=True)):
            linear, step = np.zeros(len(block.mean)), 1e4
            for _ in range(60):
                mean, _, _, inside, _ = point_normal(linear, block.information, *prior)
                linear, step = linear + step * np.sign(block.mean[:, c] - mean), step / 2
            variance = 1 / (block.information + 1 / prior[1])
            found[:, :, c] = inside, linear * variance, np.sqrt(variance)
        return found

    def sparse(self, k):
        """The PyMC model's spike has a width, and so has this one."""
        (inside, mean, sd), width = (
            self.slabs[k],
            0.02 * np.sqrt(self.fitted.blocks[k].prior.variance),
        )
        white, slab = self.rng.standard_normal(mean.shape), self.rng.random(mean.shape) < inside
        drawn = np.where(slab, mean + sd * white, width * white)
        parts = stats.norm.logpdf(drawn, mean, sd), stats.norm.logpdf(drawn, 0, width)
        self.log_q += special.logsumexp(parts, axis=0, b=[inside, 1 - inside]).sum()
        return drawn


def check(model, fit, approximation=0.0):
    latent, draw = model.to_pymc(latent=True, priors=fit.priors), Sampler(fit)
    log_p = interpret(latent.value_vars, [latent.logp(jacobian=False)])
    terms = [
        log_p(*(point[x.name] for x in latent.value_vars))[0] - log_q
        for point, log_q in (draw() for _ in range(400))
    ]
    assert stats.sem(terms) < 0.5
    assert fit.elbo == pytest.approx(np.mean(terms), abs=4 * stats.sem(terms) + approximation)


@pytest.mark.slow
@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_the_default_call_with_correlated_scores(adjusted, missing):
    """The first two blocks' patterns are named as shared, and the third's correlation is not."""
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((80, 3)) @ linalg.cholesky(
        [[1, 0.6, 0.2], [0.6, 1, 0], [0.2, 0, 1]]
    )
    blocks = [
        np.outer(z, rng.standard_normal(40)) + rng.standard_normal((80, 40)) for z in scores.T
    ]
    blocks = [np.where(rng.random(x.shape) < missing, np.nan, x) for x in blocks]
    covariates = pd.DataFrame({"age": rng.uniform(20, 80, 80), "site": rng.choice(list("xyz"), 80)})
    model = pj.ProJIVE(blocks, covariates=covariates if adjusted else None)
    fit = model.fit(tol=1e-4)
    assert fit.partial_ranks == {("block1", "block2"): 1}
    assert "Sharing that is not named" in repr(fit)
    check(model, fit)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", *NAMED])
def test_every_family(family):
    """A family's own parameters enter by Laplace's method, which is allowed 0.1 for each."""
    options = {"joint_rank": 1, "individual_ranks": 1, "family": {"a": family}}
    data = pj.simulate(120, {"a": 9, "b": 7}, **options, missing_cells=0.1, random_seed=0)
    age = pd.Series(np.arange(120.0), data.blocks["a"].index, name="age")
    model = pj.ProJIVE(data.blocks, **options, noise="pooled", covariates=age)
    fit = model.fit(tol=1e-4)
    check(model, fit, 0.1 * fit._state.posterior.blocks[0].own.size)


@pytest.mark.slow
def test_sparse_loadings():
    """The spike's width costs the likelihood about 0.01 for each loading that is zero."""
    blocks, truth = support.sparse_blocks(0, n=100, p=20)
    model = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1, noise="pooled")
    check(model, model.fit(sparse=True, tol=1e-4), 0.01 * np.sum(truth == 0))
