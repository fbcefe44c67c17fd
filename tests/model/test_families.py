"""Each family is one PyMC distribution, and everything else agrees with it."""

import pickle
from typing import ClassVar

import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, sparse, special, stats

import pmjive as pj
from pmjive.checks.residuals import quantile_residuals
from pmjive.model import averaging
from pmjive.model.families.base import CLASSES
from pmjive.model.families.standard import NAMED
from pmjive.model.observation import Observation
from tests import support
from tests.combinations.cells import Skewed
from tests.storage.test_files import assert_same

RANKS = {"joint_rank": 1, "individual_ranks": 1}
CUTS = np.array([-np.inf, -1.0, 0.0, 1.0, np.inf])
#: SciPy's density at unconstrained parameters of 0, and a value to try.
REFERENCES = {
    "bernoulli": (lambda y, eta: stats.bernoulli.pmf(y, special.expit(eta)), 1.0),
    "poisson": (lambda y, eta: stats.poisson.pmf(y, np.exp(eta)), 60.0),
    "negativebinomial": (lambda y, eta: stats.nbinom.pmf(y, 1, special.expit(-eta)), 9.0),
    "t": (lambda y, eta: stats.t.pdf(y, 3, eta), -4.0),
    "ordinal": (lambda y, eta: np.diff(special.expit(CUTS[int(y) : int(y) + 2] - eta))[0], 1.0),
}


class ZeroInflated(pj.Family):
    support = "count"
    parameters: ClassVar = {"psi": "probability"}

    def distribution(self, eta, psi):
        return pm.ZeroInflatedPoisson.dist(psi=psi, mu=pm.math.exp(eta))


def observation(name):
    block = Observation(NAMED[name], np.ones(1), [(0, 1, 2, 3)] * (name == "ordinal"), [1])
    return block, np.zeros((1, block.n_parameters))


def simulated(family, n=200, **options):
    return pj.simulate(
        n, {"a": 30, "b": 12}, **RANKS, family={"a": family}, random_seed=0, **options
    )


@pytest.mark.parametrize("name", NAMED)
def test_averages_over_the_linear_predictor_are_scipys(name):
    (density, y), (block, extra), one = REFERENCES[name], observation(name), np.ones((1, 1))

    def average(function, sd):
        return integrate.quad(
            lambda x: function(x) * stats.norm.pdf(x, 0.5, sd),
            0.5 - 9 * sd,
            0.5 + 9 * sd,
            epsabs=0,
            limit=200,
        )[0]

    found = averaging.log_density(block, y * one, 0.5 * one, 1.5 * one, extra)
    assert found.item() == pytest.approx(np.log(average(lambda x: density(y, x), 1.5)), abs=1e-3)
    value, slope, bend = block.expected(y * one, 0.5 * one, 0.3 * one, block.natural(extra))
    value = value + block.fixed(y * one, extra)
    at = [average(lambda x, h=h: np.log(density(y, x + h)), 0.3) for h in (-0.01, 0, 0.01)]
    expected = at[1], (at[2] - at[0]) / 0.02, (2 * at[1] - at[0] - at[2]) / 1e-4
    np.testing.assert_allclose(np.ravel([value, slope, bend]), expected, rtol=2e-3)


@pytest.mark.parametrize("name", NAMED)
def test_draws_have_the_stated_moments_and_normal_residuals(name):
    (block, extra), rng = observation(name), np.random.default_rng(0)
    extra += 2 * (name == "t")  # so that the variance can be estimated
    eta = rng.normal(0.5, 0.5, (40_000, 1))
    drawn = averaging.draw(block, eta, extra, rng)
    moments = averaging.moments(block, np.full((1, 1), 0.5), np.full((1, 1), 0.5), extra)
    assert drawn.mean() == pytest.approx(moments[0].item(), abs=4 * stats.sem(drawn.ravel()))
    assert drawn.std() == pytest.approx(moments[1].item(), rel=0.03)
    residuals = quantile_residuals(block, drawn, eta, extra, rng)
    assert stats.kstest(residuals.ravel(), "norm").statistic < 0.012


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_a_fit_finds_the_structure_predicts_and_is_saved(name, tmp_path):
    data = simulated(name, missing_cells=0.1, missing_blocks={"a": 0.1})
    fit = pj.ProJIVE(data.blocks, family={"a": name}).fit()
    assert fit.ranks == data.ranks
    assert name in repr(fit)
    assert pj.chordal_distance(support.stacked(fit)[0], support.stacked(data)[0]) < 0.3
    np.testing.assert_allclose(fit.transform(data.blocks)["estimate"], fit.scores, atol=1e-3)
    truth, guess = (
        data.complete["a"],
        fit.predict({"b": data.complete["b"]}, "a")["estimate"].values,
    )
    assert np.mean((truth.values - guess) ** 2) < truth.var().mean()
    assert not fit.predictive_check(replicates=40).table["matters"].any()
    fit.save(tmp_path / "fit.nc")
    assert_same(pj.load(tmp_path / "fit.nc"), fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")
def test_nuts_samples_the_same_latent_model(tmp_path):
    options = {"joint_rank": 1, "individual_ranks": 0, "family": {"a": "negativebinomial"}}
    data = pj.simulate(40, {"a": 8, "b": 6}, **options, joint_share=0.6, random_seed=0)
    age = pd.DataFrame({"age": np.arange(40.0)}, data.blocks["a"].index)
    model = pj.ProJIVE(data.blocks, **options, covariates=age)
    fit = model.fit()
    posterior = model.sample(100, tune=100, chains=1, priors=fit.priors, random_seed=0)
    means = posterior.scores.mean(("chain", "draw"))
    assert abs(np.corrcoef(means[:, 0], fit.scores[:, 0])[0, 1]) > 0.98
    np.testing.assert_allclose(
        *(x.reconstruct("a")["estimate"] for x in (posterior, fit)), rtol=0.25
    )
    assert "alpha_a" in posterior.other_variables
    posterior.save(tmp_path / "posterior.nc")
    np.testing.assert_array_equal(
        pj.load(tmp_path / "posterior.nc").reconstruct("a")["sd"], posterior.reconstruct("a")["sd"]
    )


@pytest.mark.slow
def test_a_users_family_gets_the_fast_solver(tmp_path, monkeypatch):
    data, rng = simulated("poisson"), np.random.default_rng(0)
    blocks = data.blocks | {"a": data.blocks["a"] * (rng.random((200, 30)) < 0.7)}
    fit = pj.ProJIVE(blocks, family={"a": ZeroInflated()}).fit()
    assert fit.ranks == data.ranks
    assert float(fit.family_parameters["a"]["psi"].mean()) == pytest.approx(0.7, abs=0.03)
    guess = fit.predict({"b": blocks["b"][:40]}, "a")["estimate"]
    assert float(guess.mean()) == pytest.approx(blocks["a"].values.mean(), rel=0.15)
    check = (
        pj.ProJIVE(blocks, **RANKS, family={"a": "poisson"}).fit().predictive_check(replicates=40)
    )
    assert check.table.set_index("statistic").loc[["zeros", "overdispersion"], "matters"].all()
    assert "family='negativebinomial'" in check.findings[0]
    fit.save(tmp_path / "fit.nc")
    assert pj.load(tmp_path / "fit.nc").elbo == fit.elbo
    monkeypatch.delitem(CLASSES, "ZeroInflated")
    with pytest.raises(ValueError, match="Define or import that class"):
        pj.load(tmp_path / "fit.nc")


def test_exposures_and_covariates_enter_the_linear_predictor():
    data, rng = simulated("gaussian"), np.random.default_rng(0)
    subjects = data.blocks["b"].index
    depth = pd.Series(np.exp(rng.normal(8, 1, 200)), subjects)
    age = pd.DataFrame({"age": rng.uniform(20, 80, 200)}, subjects)
    rates = np.exp(-7 + 0.02 * age.values + 0.3 * data.scores.values[:, :1] * rng.normal(size=30))
    blocks = {
        "a": pd.DataFrame(rng.poisson(rates * depth.values[:, None]), subjects),
        "b": data.blocks["b"],
    }
    options = {"family": {"a": "poisson"}, "covariates": age}
    with pytest.warns(pj.DataWarning, match="sequencing depth"):
        pj.ProJIVE(blocks, **options)
    fit = pj.ProJIVE(blocks, **options, exposure={"a": depth[::-1]}).fit()
    assert (fit.joint_rank, fit.individual_ranks["a"]) == (1, 0)
    assert float(fit.family_parameters["a"]["coefficients"].mean()) == pytest.approx(
        0.02, abs=0.001
    )
    assert float(fit.family_parameters["a"]["intercept"].mean()) == pytest.approx(-7, abs=0.1)
    once, twice = (
        fit.predict(blocks, "a", covariates=age, exposure={"a": x * depth}) for x in (1, 2)
    )
    np.testing.assert_allclose(twice["estimate"], 2 * once["estimate"])
    with pytest.raises(ValueError, match="pass these subjects' values as exposure"):
        fit.transform(blocks, covariates=age)
    fits = [
        pj.ProJIVE(blocks, **RANKS, **options, exposure={"a": x}).fit()
        for x in ("total", blocks["a"].sum(axis=1))
    ]
    assert fits[0].elbo == pytest.approx(fits[1].elbo)


def test_t_noise_shrugs_off_outliers():
    data, rng = simulated("gaussian"), np.random.default_rng(0)
    spoilt = {name: x + 30 * (rng.random(x.shape) < 0.02) for name, x in data.blocks.items()}
    clean, robust = pj.ProJIVE(data.blocks).fit(), pj.ProJIVE(spoilt, family="t").fit()
    errors = [
        pj.chordal_distance(support.stacked(x)[0], support.stacked(data)[0])
        for x in (clean, robust)
    ]
    assert errors[1] < 1.2 * errors[0]


def levels(frame, names, **options):
    kind = pd.CategoricalDtype(names, **options)
    return frame.map(lambda x: names[int(x - frame.values.min())]).astype(kind)


@pytest.mark.parametrize(
    ("name", "spelt"),
    [
        ("bernoulli", lambda x: x.astype(bool)),
        ("bernoulli", lambda x: x.map({0.0: "No ", 1.0: "yes"}.get)),
        ("bernoulli", lambda x: levels(x, ["wild type", "mutated"])),
        (
            "ordinal",
            lambda x: levels(x, ["never", "rarely", "some", "often", "always"], ordered=True),
        ),
        ("ordinal", lambda x: x**2),
        ("poisson", lambda x: sparse.csr_matrix(x.values)),
    ],
)
def test_input_as_people_have_it(name, spelt):
    blocks = simulated(name, n=120).blocks
    blocks["a"] = blocks["a"].iloc[:, :8].loc[:, lambda x: x.nunique() >= 5 * (name == "ordinal")]
    other = blocks | {"a": spelt(blocks["a"])}
    first, second = (pj.ProJIVE(x, **RANKS, family={"a": name}).fit() for x in (blocks, other))
    assert first.elbo == pytest.approx(second.elbo)
    np.testing.assert_allclose(second.transform(other)["estimate"], first.scores, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "value", "fix"),
    [
        ("bernoulli", 2, "holds 0 or 1"),
        ("poisson", -1, "whole numbers"),
        ("negativebinomial", 0.5, "whole numbers"),
        ("ordinal", 7, "That level is new"),
    ],
)
def test_an_impossible_value_is_named_with_its_cell(name, value, fix):
    blocks = simulated(name, n=60).blocks
    fit = pj.ProJIVE(blocks, **RANKS, family={"a": name}).fit()
    blocks["a"].loc["s3", "a_x2"] = value
    message = f"Block 'a' has the value {value} at subject 's3', feature 'a_x2'.*{fix}"
    with pytest.raises(ValueError, match=message):
        fit.transform(blocks)
    if name != "ordinal":
        with pytest.raises(ValueError, match=message):
            pj.ProJIVE(blocks, family={"a": name})


@pytest.mark.parametrize("name", ["bernoulli", "negativebinomial"])
def test_rare_empty_and_separated_features_stay_finite(name):
    data = simulated(name, n=100)
    odd = {"never": 0, "once": np.arange(100) == 5, "split": data.scores.values[:, 0] > 0}
    blocks = data.blocks | {"a": data.blocks["a"].assign(**odd).astype(float)}
    fit = pj.ProJIVE(blocks, family={"a": name}).fit(sparse=True)
    guess = fit.reconstruct("a")["estimate"]
    assert 0 < float(guess.sel(feature="never").sum()) < 1  # fewer than one event is expected
    assert np.isfinite(fit.log_density({"a": blocks["a"] * 0 + 1})["a"].values).all()


def test_what_needs_gaussian_blocks_says_what_to_call():
    blocks = simulated("bernoulli", n=40).blocks
    assert "try family={'a': 'bernoulli'}" in repr(pj.ProJIVE(blocks))
    model = pj.ProJIVE(blocks, **RANKS, family={"a": "bernoulli"})
    for method in ("em", "map"):
        with pytest.raises(ValueError, match=r"Call fit\('variational'\)"):
            model.fit(method)
    with pytest.raises(ValueError, match="Use latent=True"):
        model.to_pymc()


@pytest.mark.parametrize(
    ("name", "order"),
    [("ordinal", [5, 4, 3, 2, 1]), ("ordinal", [1, 2, 3, 4, 0]), ("bernoulli", [2, 1])],
)
def test_numeric_levels_in_any_order_come_back_as_they_went_in(name, order):
    blocks = simulated(name, n=100).blocks
    ranked = levels(blocks["a"], list(range(len(order))), ordered=True)
    given = levels(blocks["a"], order, ordered=True)
    fit, plain = (
        pj.ProJIVE(blocks | {"a": x}, **RANKS, family={"a": name}).fit() for x in (given, ranked)
    )
    np.testing.assert_array_equal(fit.impute()["a"], given.astype(float))
    assert fit.elbo == pytest.approx(plain.elbo)


@pytest.mark.slow
def test_a_fit_takes_a_users_family_along_to_another_process():
    class Coin(pj.Family):
        support = "binary"

        def distribution(self, eta):
            return pm.Bernoulli.dist(logit_p=eta)

    fit = pj.ProJIVE(simulated("bernoulli", n=60).blocks, **RANKS, family={"a": Coin}).fit()
    assert pickle.loads(pickle.dumps(fit)).elbo == fit.elbo
    assert CLASSES["Coin"] is Coin
    (there,) = joblib.Parallel(2)([joblib.delayed(pj.VariationalFit.reconstruct)(fit, "a")])
    np.testing.assert_allclose(there["estimate"], fit.reconstruct("a")["estimate"])


@pytest.mark.usefixtures("without_compiling")
def test_a_family_without_moments_takes_no_more_draws_for_more_rows(monkeypatch):
    """The gamma's mean is ``exp(eta)``, so that its average over a normal `eta` is known."""
    rng, drawn = np.random.default_rng(0), []
    eta, sd = rng.normal(0, 1.5, (5000, 3)), rng.uniform(0.05, 0.6, (5000, 3))
    draw = averaging.draw
    monkeypatch.setattr(averaging, "draw", lambda *x: drawn.append(x[1].size) or draw(*x))
    block, own = Observation(Skewed(), np.ones(3)), np.full((3, 1), np.log(5))
    mean, spread = averaging.moments(block, eta, sd, own)
    assert sum(drawn) <= 50 * 3 * 2000
    np.testing.assert_allclose(mean, np.exp(eta + sd**2 / 2), rtol=0.04)
    np.testing.assert_allclose(
        spread**2, np.exp(2 * eta + 2 * sd**2) * 1.2 - np.exp(2 * eta + sd**2), rtol=0.15
    )
