"""The covariance that a result implies."""

import numpy as np
import pytest

import pmjive as pj

DATA = pj.simulate(200, {"a": 5, "b": 4}, joint_rank=1, individual_ranks=1, random_seed=0)


@pytest.fixture(scope="module")
def fit():
    return pj.ProJIVE(DATA.blocks, **DATA.ranks).fit("em")


def test_it_is_that_of_the_loadings_and_the_noise_in_any_orientation(fit):
    a, b = fit.loadings["a"], fit.loadings["b"]
    between = fit.covariance("a", "b")
    assert between.dims == ("feature_a", "feature_b")
    assert list(between["feature_b"]) == list(DATA.blocks["b"])
    np.testing.assert_allclose(between, np.outer(a[:, 0], b[:, 0]))
    within = fit.rotate("varimax").covariance("a", "a")
    assert within.dims == ("feature_a", "other_feature_a")
    np.testing.assert_allclose(within, a.values @ a.values.T + np.diag(fit.noise_variance["a"]))


def test_correlated_scores_count():
    """The fit's prediction of one block from the other is the regression that it implies."""
    rng = np.random.default_rng(0)
    scores = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000)
    blocks = {x: scores[:, [k]] + rng.standard_normal((2000, 6)) for k, x in enumerate("ab")}
    fit = pj.ProJIVE(blocks, joint_rank=0, individual_ranks=1).fit("variational")
    centred = blocks["a"] - blocks["a"].mean(axis=0)
    slopes = np.linalg.solve(fit.covariance("a", "a").values, fit.covariance("a", "b").values)
    predicted = fit.predict({"a": blocks["a"]}, "b")["estimate"] - blocks["b"].mean(axis=0)
    np.testing.assert_allclose(centred @ slopes, predicted, atol=0.02)
    learnt = pj.ProJIVE(blocks).fit()
    sample = np.cov(np.hstack(list(blocks.values())).T)[:6, 6:]
    np.testing.assert_allclose(learnt.covariance("a", "b").mean(), sample.mean(), atol=0.02)


def test_another_family_has_no_noise_on_its_link_scale():
    family = {"a": "bernoulli"}
    data = pj.simulate(
        150, {"a": 6, "b": 6}, joint_rank=1, individual_ranks=0, family=family, random_seed=0
    )
    fit = pj.ProJIVE(data.blocks, **data.ranks, family=family).fit()
    np.testing.assert_allclose(np.diag(fit.covariance("a", "a")), fit.loadings["a"][:, 0] ** 2)


def test_features_choose_rows_and_columns_by_name(fit):
    names = list(DATA.blocks["a"])[3:0:-2]
    chosen = fit.covariance("a", "b", features={"a": names})
    assert chosen.identical(fit.covariance("a", "b").sel(feature_a=names))
    one = fit.covariance("a", "a", features={"a": names[0]})
    assert one.item() == pytest.approx(fit.covariance("a", "a")[3, 3].item())
    with pytest.raises(ValueError, match="no fitted feature 'height'"):
        fit.covariance("a", "b", features={"a": ["height"]})
    with pytest.raises(ValueError, match="neither a nor b"):
        fit.covariance("a", "a", features={"b": []})
    with pytest.raises(TypeError, match="dict"):
        fit.covariance("a", "b", features=names)
