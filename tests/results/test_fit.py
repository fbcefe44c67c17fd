import dataclasses
import pickle

import numpy as np
import pytest
import xarray as xr

import pmjive as pj
from pmjive.backend.compat import az
from tests import support


def test_arrays_carry_the_users_labels(fit, truth):
    assert fit.scores.dims == fit.scores_sd.dims == ("subject", "component")
    assert list(fit.scores["subject"].values) == list(truth.blocks["a"].index)
    assert list(fit.scores["component"].values) == [
        "joint_1",
        "joint_2",
        "a+b_1",
        "a_1",
        "b_1",
        "b_2",
        "c_1",
    ]
    assert list(fit.loadings["b"]["group"].values) == ["joint", "joint", "a+b", "b", "b"]
    assert list(fit.noise_variance["c"]["feature"].values) == list(truth.blocks["c"].columns)
    with pytest.raises(KeyError, match="the blocks are 'a', 'b', 'c'"):
        fit.loadings["z"]


def test_numbers_are_plain_and_criteria_count_free_parameters(fit):
    numbers = fit.log_likelihood, fit.aic, fit.bic, fit.n_parameters, fit.converged, fit.n_iter
    assert [type(x) for x in numbers] == [float, float, float, int, bool, int]
    assert fit.n_parameters == (28 * 2 - 1) + 21 + 9 + (12 * 2 - 1) + 7 + 3
    assert fit.aic == pytest.approx(2 * fit.n_parameters - 2 * fit.log_likelihood)
    assert fit.bic == pytest.approx(np.log(150) * fit.n_parameters - 2 * fit.log_likelihood)


def test_variance_explained_and_noise_make_up_each_block(fit):
    for name, loadings in fit.loadings.items():
        total = (loadings**2).sum() + fit.noise_variance[name].sum()
        shares = fit.variance_explained.sel(block=name)
        np.testing.assert_allclose(
            shares.sel(component=loadings["component"]), (loadings**2).sum("feature") / total
        )
        assert shares.sum() + fit.noise_variance[name].sum() / total == pytest.approx(1)


def test_each_group_is_orthogonal_by_decreasing_size_with_positive_peaks(fit):
    loadings = support.stacked(fit)[0]
    for members in (loadings[:, :2], loadings[:, 4:6]):
        gram = members.T @ members
        assert gram[0, 1] == pytest.approx(0, abs=1e-9)
        assert gram[0, 0] > gram[1, 1]
    assert (loadings.max(axis=0) >= -0.999 * loadings.min(axis=0)).all()


def test_the_parts_of_a_block_add_up_to_it(fit, truth):
    parts = fit.decompose("a")
    np.testing.assert_allclose(
        parts["data"], truth.blocks["a"] - truth.blocks["a"].mean(), atol=1e-12
    )
    total = parts["joint"] + parts["partial"] + parts["individual"] + parts["residual"]
    np.testing.assert_allclose(total, parts["data"], atol=1e-12)
    np.testing.assert_allclose(
        parts["joint"], fit.scores[:, :2].values @ fit.loadings["a"][:, :2].values.T
    )


def test_a_fit_cannot_be_changed(fit):
    before = pickle.loads(pickle.dumps(fit))
    fit.scores.values[:] = 0
    fit.loadings["a"].values[:] = 0
    fit.noise_variance["a"].values[:] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.log_likelihood = 0
    xr.testing.assert_identical(fit.scores, before.scores)
    xr.testing.assert_identical(fit.variance_explained, before.variance_explained)


def test_summary_gives_shares_and_who_lacks_what(holey_fit, holey):
    text = repr(holey_fit)
    assert f"{holey_fit.variance_explained.sel(block='a', component='joint_1').item():.1%}" in text
    assert f"b: absent for {120 - len(holey.blocks['b'])} subjects" in text


def test_html_summary_escapes_labels(pair):
    blocks = {"<script>x</script>": pair["a"].rename(index={"s1": "<img>"}), "b&c": pair["b"]}
    html = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1).fit("em")._repr_html_()
    assert "<script>" not in html
    assert "<img>" not in html
    assert "&lt;script&gt;" in html
    assert "&lt;img&gt;" in html


def test_arviz_reads_a_fit(fit):
    trace = fit.to_arviz()
    assert trace["log_likelihood"]["observations"].sum() == pytest.approx(fit.log_likelihood)
    found = az.extract(trace, var_names="loadings_joint_a")
    np.testing.assert_array_equal(found.squeeze(), fit.loadings["a"][:, :2])
