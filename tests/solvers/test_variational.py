"""The variational solver solves the PyMC model, and learns the structure that is there."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmjive as pj
from pmjive.estimates import variational
from tests import support


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")
def test_means_and_spreads_are_those_of_nuts():
    data = pj.simulate(
        200, [8, 8], joint_rank=1, individual_ranks=1, noise="diagonal", random_seed=0
    )
    model = pj.ProJIVE(data.blocks, **data.ranks, noise="pooled")
    fit = model.fit()
    draws = support.stacked(
        model.sample(500, tune=200, chains=1, priors=fit.priors, random_seed=0)
    )[0][0]
    ours, spread = support.stacked(fit)[0], variational.loadings_sd(fit._state)
    on = spread > 0
    assert np.abs((ours - draws.mean(axis=0))[on] / draws.std(axis=0)[on]).max() < 0.75
    assert 0.7 < np.median(spread[on] / draws.std(axis=0)[on]) < 1.2


def test_partial_sharing_is_learnt_under_unequal_noise():
    sizes, partial = {"a": 30, "b": 40, "c": 25}, {("a", "b"): 1}
    data = pj.simulate(
        300,
        sizes,
        joint_rank=1,
        individual_ranks=2,
        partial_ranks=partial,
        noise="diagonal",
        missing_cells=0.1,
        random_seed=0,
    )
    fit = pj.ProJIVE(data.blocks, scale=True).fit()
    assert fit.ranks == data.ranks
    assert set(fit.sharing.query("kept")["component"]) == {"joint_1", "a+b_1"}
    assert "ranks learnt from the data" in repr(fit)
    assert "a and b share 2 components" in repr(fit)


def test_unequal_noise_makes_no_component_and_select_ranks_names_it():
    rng = np.random.default_rng(0)
    blocks = [rng.standard_normal((500, 40)) * rng.uniform(0.7, 1.4, 40) for _ in range(2)]
    fit = pj.ProJIVE(blocks).fit()
    assert fit.scores.sizes["component"] == 0
    np.testing.assert_allclose(fit.reconstruct("block1")["sd"][0], blocks[0].std(axis=0), rtol=0.05)
    with pytest.warns(pj.RankWarning) as caught:
        pj.select_ranks(blocks, max_rank=2, permutations=19)
    assert any("differ in their noise, and components" in str(x.message) for x in caught)


def test_a_narrow_block_is_heard_beside_a_wide_one():
    data = pj.simulate(200, [10, 2000], joint_rank=1, individual_ranks=1, random_seed=0)
    assert pj.ProJIVE(data.blocks, scale=True).fit().ranks == data.ranks


def test_there_is_no_cap_but_the_users():
    rng = np.random.default_rng(0)
    blocks = [rng.standard_normal((300, 16)) @ rng.standard_normal((16, 80)) / 2 for _ in range(2)]
    blocks = [x + rng.standard_normal(x.shape) for x in blocks]
    assert pj.ProJIVE(blocks).fit().individual_ranks == {"block1": 16, "block2": 16}
    assert pj.ProJIVE(blocks, max_rank=5).fit().scores.sizes["component"] == 5


@pytest.mark.slow
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1000), exponent=st.integers(-8, 8), holes=st.sampled_from([0.0, 0.15]))
def test_units_and_order_do_not_matter(seed, exponent, holes):
    data = pj.simulate(
        150,
        {"a": 12, "b": 15},
        joint_rank=1,
        individual_ranks=1,
        missing_cells=holes,
        random_seed=seed,
    )
    first = pj.ProJIVE(data.blocks).fit(tol=1e-5)
    second = pj.ProJIVE(
        {"b": data.blocks["b"].iloc[::-1, ::-1] * 10.0**exponent, "a": data.blocks["a"]}
    ).fit(tol=1e-5)
    assert first.ranks == second.ranks
    expected = first.reconstruct("a")
    for name, found in second.reconstruct("a").reindex_like(expected).items():
        np.testing.assert_allclose(found, expected[name], atol=0.02)


def test_sparse_loadings_are_found_with_few_false_signs():
    blocks, truth = support.sparse_blocks(0, n=200, p=60)
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1).fit(sparse=True)
    dense = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1).fit("variational")
    errors = [support.loading_error(support.stacked(x)[0], truth) for x in (fit, dense)]
    assert errors[0] < 0.6 * errors[1]
    claimed = variational.false_sign_rate(fit._state) < 0.05
    assert claimed[truth != 0].all()
    assert claimed[truth == 0].sum() <= 1
    assert pj.top_loadings(fit, "joint_1", n=4)["false_sign_rate"].max() < 0.01
    with pytest.raises(ValueError, match="oriented by its zeros"):
        fit.rotate("varimax")


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize("kind", ["sparse", "rotated"])
def test_learnt_priors_give_the_loadings_their_learnt_size(small, kind):
    model = pj.ProJIVE(small.blocks, **small.ranks, scale=True)
    fit = model.fit("variational", sparse=kind == "sparse")
    fit = fit.rotate("varimax") if kind == "rotated" else fit
    drawn = pm.draw(model.to_pymc(priors=fit.priors)["loadings_joint_a"], 600, random_seed=0)
    expected = (fit.loadings["a"] ** 2 + fit.loadings_sd["a"] ** 2).mean("feature")[:2]
    np.testing.assert_allclose(np.square(drawn).mean(axis=(0, 1)), expected, rtol=0.25)


def test_dask_blocks_give_the_same_fit(truth, monkeypatch):
    da = pytest.importorskip("dask.array")
    arrays = [x.to_numpy() for x in truth.blocks.values()]
    expected = pj.ProJIVE(arrays).fit(tol=1e-5)
    monkeypatch.setattr("pmjive.data.statistics.gathering.HELD_CELLS", 10)
    fit = pj.ProJIVE([da.from_array(x, chunks=(40, -1)) for x in arrays]).fit(tol=1e-5)
    assert fit.ranks == expected.ranks
    assert fit.elbo == pytest.approx(expected.elbo, abs=0.05)
    np.testing.assert_allclose(fit.scores, expected.scores, atol=0.02)


def test_the_em_reaches_the_maximum_of_a_wide_block_with_holes():
    data = pj.simulate(
        30, [200, 6], joint_rank=1, individual_ranks=1, missing_cells=0.1, random_seed=0
    )
    model = pj.ProJIVE(data.blocks, **data.ranks)
    fit = model.fit("em")
    assert np.diff(fit.trace).min() > -1e-6
    assert fit.log_likelihood == pytest.approx(
        support.dense_fit_likelihoods(fit, data.blocks).sum()
    )
    assert model.fit("map", init=fit).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
