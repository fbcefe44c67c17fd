"""Both solvers, against references that owe nothing to them."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.decomposition import FactorAnalysis

import pmjive as pj
from pmjive.solvers.em import iteration as em
from tests import support

both = pytest.mark.parametrize("method", ["map", "em"])


@pytest.mark.slow
@pytest.mark.real_data
@both
@pytest.mark.parametrize("name", support.REFERENCES or ["absent"])
def test_defaults_reach_the_reference_fits(name, method):
    blocks, arguments = support.reference_case(name)
    fit = pj.ProJIVE(blocks, **arguments).fit(method)
    assert fit.converged
    assert fit.n_subjects == support.REFERENCES[name]["n_subjects"]
    assert fit.log_likelihood > support.REFERENCES[name]["log_likelihood"] - 0.01
    dense = support.dense_fit_likelihoods(fit, blocks, scale=True).sum()
    assert fit.log_likelihood == pytest.approx(dense, rel=1e-10)


@pytest.mark.parametrize("which", ["model", "holey_model"])
@pytest.mark.parametrize("init", ["ajive", "cholesky", "random"])
def test_solvers_agree_from_one_start_with_no_em_inside_find_map(request, which, init, monkeypatch):
    model = request.getfixturevalue(which)
    by_em = model.fit("em", init=init)
    monkeypatch.delattr(em, "make_step")
    by_map = model.fit("map", init=init)
    assert by_map.trace[0] == pytest.approx(by_em.trace[0].item())
    assert by_map.log_likelihood == pytest.approx(by_em.log_likelihood, abs=1e-5)
    for name in model.blocks:
        xr.testing.assert_allclose(by_map.loadings[name], by_em.loadings[name], atol=1e-3)
    xr.testing.assert_allclose(by_map.scores, by_em.scores, atol=1e-3)


@both
def test_scattered_holes_give_the_dense_likelihood_of_each_subject(holey, holey_model, method):
    fit = holey_model.fit(method)
    dense = support.dense_fit_likelihoods(fit, holey.blocks)
    np.testing.assert_allclose(fit.subject_log_likelihood(), dense, rtol=1e-10)
    assert fit.log_likelihood == pytest.approx(dense.sum(), rel=1e-11)
    assert np.abs(fit.mean["b"]).max() > 1e-3


@both
@pytest.mark.parametrize("n", [15, 200])
def test_without_joint_components_each_block_is_its_probabilistic_pca(method, n):
    data = pj.simulate(n, {"a": 8, "b": 30}, joint_rank=0, individual_ranks=2, random_seed=n)
    fit = pj.ProJIVE(data.blocks, **data.ranks).fit(method)
    for name, block in data.blocks.items():
        variances, axes = np.linalg.eigh(block.cov(ddof=0))
        noise = variances[:-2].mean()
        expected = (axes[:, -2:] * np.sqrt(variances[-2:] - noise))[:, ::-1]
        np.testing.assert_allclose(fit.noise_variance[name], noise, rtol=1e-4)
        np.testing.assert_allclose(np.abs(fit.loadings[name]), np.abs(expected), atol=1e-3)


@both
def test_with_diagonal_noise_each_block_is_its_factor_analysis(method):
    data = pj.simulate(
        400,
        {"a": 10, "b": 12},
        joint_rank=0,
        individual_ranks=2,
        individual_share=0.6,
        noise="diagonal",
        random_seed=0,
    )
    fit = pj.ProJIVE(data.blocks, **data.ranks, noise="diagonal").fit(method)
    total = 0
    for name, block in data.blocks.items():
        other = FactorAnalysis(2, tol=1e-10, max_iter=20_000, svd_method="lapack").fit(block)
        total += other.score(block) * len(block)
        loadings = fit.loadings[name].values
        np.testing.assert_allclose(fit.noise_variance[name], other.noise_variance_, rtol=2e-3)
        np.testing.assert_allclose(
            loadings @ loadings.T, other.components_.T @ other.components_, atol=2e-3
        )
    assert fit.log_likelihood == pytest.approx(total, abs=1e-4)


@pytest.mark.slow
@both
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    change=st.sampled_from([(1e9, 0), (1e-9, 0), (1, 1e9)]),
    noise=st.sampled_from(["isotropic", "diagonal"]),
    missing=st.sampled_from([0, 0.05]),
)
def test_subspaces_ignore_units_offsets_and_order(method, seed, change, noise, missing):
    rng = np.random.default_rng(seed)
    data = pj.simulate(
        200,
        {"a": 12, "b": 14, "c": 10},
        joint_rank=2,
        individual_ranks=1,
        missing_cells=missing,
        random_seed=rng,
    )
    changed = {
        name: data.blocks[name]
        .sample(frac=1, random_state=rng)
        .sample(frac=1, axis=1, random_state=rng)
        for name in rng.permutation(list(data.blocks)).tolist()
    }
    changed["a"] = changed["a"] * change[0] + change[1]
    first, second = (
        pj.ProJIVE(x, **data.ranks, noise=noise).fit(method) for x in (data.blocks, changed)
    )
    shift = data.blocks["a"].count().sum() * np.log(change[0])
    assert second.log_likelihood + shift == pytest.approx(first.log_likelihood, abs=1e-3)
    arrays = [
        (first.scores, second.scores),
        *((first.loadings[k], second.loadings[k]) for k in "abc"),
    ]
    for expected, found in arrays:
        found = found.reindex_like(expected)
        for group in set(expected["group"].values):
            members = (expected["group"] == group).values
            assert pj.chordal_distance(expected[:, members], found[:, members]) < 1e-3


@both
def test_the_papers_infeasible_case_converges(method):
    data = pj.simulate_feng(10_000, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.ranks).fit(method)
    assert fit.converged
    assert pj.chordal_distance(fit.scores[:, 0], data.scores[:, 0]) < 0.1


@both
def test_noise_at_its_floor_is_reported_by_feature(pair, method):
    pair["a"]["twin"] = 2 * pair["a"]["a_x2"]
    model = pj.ProJIVE(
        pair, joint_rank=1, individual_ranks=1, noise={"a": "diagonal", "b": "isotropic"}
    )
    with pytest.warns(pj.NoiseFloorWarning, match="'twin' in block 'a'"):
        fit = model.fit(method)
    assert {"a_x2", "twin"} <= set(fit.noise_at_floor["a"])
    assert fit.converged
    assert "floor" in repr(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmjive.NoiseFloorWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_em_follows_a_variance_to_its_floor_as_find_map_does(seed):
    data = pj.simulate(
        60, [6, 7], joint_rank=1, individual_ranks=1, noise="diagonal", random_seed=seed
    )
    model = pj.ProJIVE(data.blocks, joint_rank=1, individual_ranks=2, noise="diagonal")
    by_em = model.fit("em", max_iter=1000)
    polished = model.fit("map", init=by_em)
    assert by_em.log_likelihood == pytest.approx(polished.log_likelihood, abs=1e-4)
    assert by_em.noise_at_floor == polished.noise_at_floor
