"""Right answers on ordinary designs: many covariates, rare features, and counts as they come."""

import numpy as np
import pandas as pd
import pytest

import pmjive as pj
from tests.data.test_cautions import counted
from tests.support import correlated_patterns, noise_with_covariates


def coverage(found, truth):
    return (np.abs(found["estimate"].values - truth) < 1.645 * found["sd"].values).mean()


@pytest.mark.filterwarnings("ignore:Covariate .site. has 31 levels")
@pytest.mark.parametrize(("n", "p", "terms"), [(50, 100, 30), (100, 600, 20), (60, 200, 5)])
def test_covariates_make_no_components_of_noise(n, p, terms):
    found = 0
    for seed in range(6):
        blocks, given = noise_with_covariates(seed, n, p, terms)
        fit = pj.ProJIVE(blocks, covariates=given, scale=True).fit()
        found += fit.scores.sizes["component"] > 0
    assert found <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "shared"), [(0, True), (2, True), (2, False), (8, False)])
def test_new_subjects_intervals_allow_for_the_covariates(rank, shared):
    """Twenty covariates in 60 subjects."""
    covered = []
    for rng in map(np.random.default_rng, range(8)):
        z, given = rng.standard_normal((2, 560, rank)), pd.DataFrame(rng.standard_normal((560, 20)))
        a, b = (
            z[k] @ rng.normal(size=(rank, 80)) + rng.normal(size=(560, 80)) for k in (shared * 1, 1)
        )
        fit = pj.ProJIVE({"a": a[:60], "b": b[:60]}, covariates=given[:60]).fit()
        found = fit.predict({"a": a[60:]}, "b", covariates=given[60:].reset_index(drop=True))
        covered.append(coverage(found, b[60:]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.02)


def test_covariates_leave_the_loadings_their_size():
    """Thirty of 80 degrees of freedom go to the covariates."""
    sizes = []
    for seed in range(10):
        blocks, given = noise_with_covariates(2 * seed, 80, 60, 30)
        z = np.random.default_rng(100 + seed).standard_normal((80, 1))
        fit = pj.ProJIVE({k: x + z for k, x in blocks.items()}, covariates=given).fit()
        sizes.append([(fit.loadings["a"] ** 2).mean() / z.var(), fit.noise_variance["a"].mean()])
    np.testing.assert_allclose(np.mean(sizes, axis=0), 1, atol=0.12)


def rarely_measured(seed, kept):
    blocks = correlated_patterns(seed, 0.9, n=120, p=20)[0]
    seen = blocks["a"].copy()
    for j in range(6):
        seen[np.random.default_rng([seed, j]).permutation(120)[kept:], j] = np.nan
    return blocks, seen


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
@pytest.mark.parametrize("kept", [2, 3, 5])
def test_rarely_measured_features_get_wide_intervals(kept):
    covered = []
    for seed in range(6):
        blocks, seen = rarely_measured(seed, kept)
        found = pj.ProJIVE(blocks | {"a": seen}, scale=True).fit().reconstruct("a")
        covered.append(coverage(found.isel(feature=slice(6)), blocks["a"][:, :6]))
    assert np.mean(covered) > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
def test_rarely_measured_features_do_not_decide_r2():
    blocks, seen = rarely_measured(0, 3)
    reports = [
        pj.cross_validate(pj.ProJIVE(blocks | {"a": x}, scale=True), splits=1, random_seed=0)
        for x in (seen, seen[:, 6:])
    ]
    assert float(reports[0].r2[0]) == pytest.approx(float(reports[1].r2[0]), abs=0.05)


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
@pytest.mark.parametrize("linked", [True, False])
def test_features_that_are_off_or_high_are_predicted_on_their_scale(linked):
    """A normal linear predictor has no second mode, so such features' means come out low."""
    (blocks, depth), rng = counted(), np.random.default_rng(1)
    z = np.random.default_rng(0).standard_normal(150)  # the joint score of `counted`
    rates = np.where(z > 1.2 if linked else rng.random(150) < 0.4, 800, 0.03) * depth / 1e6
    reads = blocks["reads"]
    reads.iloc[:, :3] = rng.poisson(rates.to_numpy()[:, None] * rng.gamma(10, 0.1, (150, 3)))
    given = {"reads": depth if linked else reads.sum(axis=1)}
    model = pj.ProJIVE(blocks, family={"reads": "negativebinomial"}, exposure=given)
    found = model.fit().predict({"other": blocks["other"]}, "reads", exposure=given)["estimate"]
    assert 1 / 5 < found.values[:, :3].mean() / reads.values[:, :3].mean() < 2
    assert 1 / 5 < np.median(found.values.sum(axis=1) / reads.sum(axis=1)) < 2


@pytest.mark.parametrize("value", [10**5, 10**9])
def test_one_huge_count_neither_stops_nor_stalls_a_fit(value):
    blocks, depth = counted()
    blocks["reads"].iloc[7, 4] = value
    options = {"family": {"reads": "poisson"}, "exposure": {"reads": depth}}
    with pytest.warns(pj.DataWarning, match="'g4'"):
        fit = pj.ProJIVE(blocks, **options).fit(max_iter=1000)
    z = np.random.default_rng(0).standard_normal(150)
    assert fit.converged
    assert abs(np.corrcoef(fit.scores.sel(component="joint_1"), z)[0, 1]) > 0.9


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
def test_a_fit_that_meets_max_iter_names_the_likely_cell():
    blocks, depth = counted()
    blocks["reads"].iloc[7, 4] = 10**6
    model = pj.ProJIVE(blocks, family={"reads": "poisson"}, exposure={"reads": depth})
    with pytest.warns(pj.ConvergenceWarning, match="'g4'"):
        model.fit(max_iter=20)
