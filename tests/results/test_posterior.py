import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pmjive as pj
from pmjive.backend.compat import PYMC_6, az
from tests import support

short_run = pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")


def test_the_aligned_posterior_converges_around_the_fit(posterior, small):
    fit = pj.ProJIVE(small.blocks, **small.ranks).fit("em")
    assert posterior.converged
    for name in ("scores", "scores_sd", "variance_explained"):
        assert getattr(posterior, name).dims == ("chain", "draw", *getattr(fit, name).dims)
    draws = posterior.loadings["a"]
    error = np.abs(draws.mean(("chain", "draw"))) - np.abs(fit.loadings["a"])
    assert (np.abs(error) < draws.std(("chain", "draw"))).all()


def test_scores_are_drawn_from_their_exact_conditional(posterior, small):
    (loadings, noise), row = support.stacked(posterior), support.preprocessed(small.blocks)[0]
    found = np.array(
        [support.dense_conditional(row, *x)[0] for x in zip(loadings[0], noise[0], strict=True)]
    )
    np.testing.assert_allclose(posterior.scores_sd[0, :, 0], found[:, 1])
    z = (posterior.scores.values[0, :, 0] - found[:, 0]) / found[:, 1]
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(len(z))
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(2 * len(z))


def test_intervals_are_quantiles_of_the_draws(posterior):
    found = posterior.intervals(0.8)
    pairs = [
        (found.loadings["b"], posterior.loadings["b"]),
        (found.scores, posterior.scores),
        (found.variance_explained, posterior.variance_explained),
        (
            found.group_variance_explained.sel(group="joint"),
            posterior.variance_explained[..., :2].sum("component"),
        ),
    ]
    for bounds, draws in pairs:
        np.testing.assert_allclose(bounds, draws.quantile([0.1, 0.9], ("chain", "draw")))
    assert "80% intervals" in repr(found)


def test_predictions_average_over_the_draws(posterior, small):
    row = support.preprocessed(small.blocks)[0]
    row[7:] = np.nan
    loadings, noise = map(np.concatenate, support.stacked(posterior))
    each = [support.dense_conditional(row, *x) for x in zip(loadings, noise, strict=True)]
    new = {"a": small.blocks["a"][:1]}
    for which, found, part, origin in (
        (0, posterior.transform(new), slice(None), 0),
        (1, posterior.predict(new, "b"), slice(7, None), small.blocks["b"].mean()),
    ):
        means, sds = np.array([x[which] for x in each])[..., part].transpose(1, 0, 2)
        np.testing.assert_allclose(found["estimate"][0], means.mean(axis=0) + origin)
        np.testing.assert_allclose(found["sd"][0] ** 2, means.var(axis=0) + (sds**2).mean(axis=0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # ArviZ 0.x does
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_arviz_works_on_the_posterior_as_it_is(posterior, small):
    trace = posterior.to_arviz()
    pointwise = trace["log_likelihood"]["observations"]
    loadings, noise = support.stacked(posterior)
    dense = support.dense_log_likelihoods(
        support.preprocessed(small.blocks), loadings[1, 5], noise[1, 5]
    )
    np.testing.assert_allclose(pointwise[1, 5], dense)
    assert az.summary(trace, var_names=["loadings_joint_a"])["r_hat"].astype(float).max() <= 1.01
    loo = az.loo(trace, pointwise=True)
    # The largest of 150 estimates of a Pareto shape is noisy, and turns on rounding.
    assert np.sort(loo.pareto_k.values)[-2] < 0.7
    assert loo.n_data_points == 150
    assert (loo.p if PYMC_6 else loo.p_loo) == pytest.approx(40, rel=0.15)  # the free parameters

    noise_alone = pj.ProJIVE(small.blocks, joint_rank=0, individual_ranks=0)
    worse = noise_alone.sample(chains=2, tune=200, cores=1, random_seed=0)
    assert list(az.compare({"worse": worse.to_arviz(), "right": trace}).index) == ["right", "worse"]
    az.plot_trace(trace, var_names=["noise_variance_a"])
    (az.plot_ppc_dist if PYMC_6 else az.plot_ppc)(trace)
    assert len(plt.get_fignums()) == 2
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_both_samplers_take_missing_data_and_partial_sharing_and_warn_of_short_runs(sampler):
    data = pj.simulate(
        100,
        dict.fromkeys("abc", 5),
        joint_rank=1,
        individual_ranks=0,
        partial_ranks={("a", "b"): 1},
        joint_share=0.5,
        missing_cells=0.1,
        missing_blocks=0.1,
        random_seed=0,
    )
    model = pj.ProJIVE(
        data.blocks, **data.ranks, noise={"a": "diagonal", "b": "isotropic", "c": "isotropic"}
    )
    with pytest.warns(pj.ConvergenceWarning, match="effective size"):
        posterior = model.sample(60, tune=60, chains=1, nuts_sampler=sampler, random_seed=0)
    assert not posterior.converged
    assert "cannot be trusted" in repr(posterior)
    expected = support.joined(model.fit("em").impute())
    assert np.abs(support.joined(posterior.impute()) - expected).max() < 0.5
    trace = posterior.to_arviz(predictive_draws=2)
    holes = trace["observed_data"]["observations"].isnull()
    assert holes.any()
    assert (trace["posterior_predictive"]["observations"].isnull() == holes).all()


@pytest.mark.slow
@short_run
def test_one_seed_gives_one_posterior_on_any_number_of_cores(pair, capsys):
    model = pj.ProJIVE(pair, joint_rank=1, individual_ranks=0)
    first, second = (
        model.sample(20, tune=20, chains=2, cores=n, random_seed=1, progressbar=True)
        for n in (1, 2)
    )
    xr.testing.assert_allclose(first.scores, second.scores)
    assert capsys.readouterr().err.count("80/80") >= 2


@pytest.mark.slow
@short_run
def test_the_horseshoe_beats_maximum_likelihood_on_sparse_loadings():
    blocks, truth = support.sparse_blocks(0)
    model = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1)
    priors = pj.Priors(loadings="horseshoe")
    posterior = model.sample(50, tune=50, chains=1, priors=priors, target_accept=0.8, random_seed=0)
    sparse = support.loading_error(support.stacked(posterior)[0].mean(axis=(0, 1)), truth)
    assert sparse < 0.8 * support.loading_error(support.stacked(model.fit("em"))[0], truth)
    others = posterior.other_variables
    assert (others["loadings_joint_a_local"] > 0).all()
    assert (
        others["loadings_joint_a_standard"].values * posterior.loadings["a"].values[..., :1] > 0
    ).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": 0}, "draws"),
        ({"nuts_sampler": "stan"}, "'nutpie', 'pymc'"),
        ({"backend": "c"}, "'numba'"),
    ],
)
def test_bad_options_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.sample(**arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")  # a short run
def test_the_interpreted_back_end_samples_the_same_posterior(small, posterior):
    model = pj.ProJIVE(small.blocks, **small.ranks)
    found = model.sample(500, tune=200, chains=1, random_seed=0)
    ours, expected = (x.variance_explained.sum("component") for x in (found, posterior))
    spread = expected.std(("chain", "draw"))
    assert (abs(ours.mean(("chain", "draw")) - expected.mean(("chain", "draw"))) < spread / 3).all()
    np.testing.assert_allclose(ours.std(("chain", "draw")), spread, rtol=0.25)
