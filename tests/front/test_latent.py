"""A posterior of the latent model uses what it was given, and predicts with what it drew."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmjive as pj
from pmjive.backend.compat import az, group_of
from pmjive.estimates import state
from tests import support
from tests.combinations import cells
from tests.combinations.cells import Cell

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore:The aligned draws"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
]
EXTENDED = [Cell(visits="person"), Cell(site=True), Cell(outcome="number")]


@cache
def sampled(cell):
    study = cells.study(cell)
    return study, study.model().sample(**cells.SHORT_RUN | {"draws": 12, "tune": 20})


def draw_of(posterior, i):
    """One draw's variables, loadings and noise variances, from what the posterior shows."""
    loadings, noise = support.stacked(posterior)
    return (
        posterior.other_variables.isel(chain=0, draw=i, missing_dims="ignore"),
        loadings[0, i],
        noise[0, i],
    )


def residuals_of(study, posterior, i):
    """The preprocessed features, less one draw's intercepts and slopes."""
    values = group_of(posterior.to_arviz(predictive_draws=0), "observed_data")["observations"]
    variables = draw_of(posterior, i)[0]
    age = study.design["covariates"].to_numpy()
    slopes = np.hstack([variables[f"coefficients_{block}"] for block in "ab"])
    means = np.concatenate([posterior.mean[block][0, i] for block in "ab"])
    return values.values - means - (age - age.mean()) @ slopes


def test_with_an_outcome_each_draw_has_the_dense_log_likelihood():
    study, posterior = sampled(Cell(covariates=True, outcome="number"))
    exported = posterior.to_arviz()
    densities = group_of(exported, "log_likelihood")["observations"].values[0]
    for i in (0, 11):
        expected = support.dense_log_likelihoods(
            residuals_of(study, posterior, i), *draw_of(posterior, i)[1:]
        )
        np.testing.assert_allclose(densities[i], expected)
    averaged = special.logsumexp(densities, axis=0) - np.log(12)
    np.testing.assert_allclose(posterior.subject_log_likelihood(), averaged)
    np.testing.assert_allclose(
        posterior.subject_log_likelihood(study.blocks, **study.design), averaged
    )
    assert group_of(posterior.to_arviz(pointwise="cell"), "log_likelihood").notnull().all()


@pytest.mark.slow
def test_arviz_cross_validates_a_posterior_with_an_outcome():
    posterior = (
        cells.study(Cell(outcome="number")).model().sample(100, tune=60, chains=1, random_seed=0)
    )
    loo = az.loo(posterior.to_arviz())
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert 0 < posterior.subject_log_likelihood().sum() - elpd < 2 * 40  # the parameters' number


def test_the_outcome_is_predicted_by_its_sampled_coefficients():
    study, posterior = sampled(Cell(covariates=True, outcome="number"))
    y, age = study.options["outcome"], study.design["covariates"]["age"]
    spread = posterior._state.outcome.spread
    row = np.flatnonzero(study.frames["a"].notna().all(axis=1))[0]
    means = []
    for i in range(12):
        variables, loadings, noise = draw_of(posterior, i)
        values = residuals_of(study, posterior, i)[row]
        scores = support.dense_conditional(values, loadings, noise)[0][0]
        on_scores = np.vstack([variables[f"outcome_scores_{group}"] for group in ("joint", "a")])
        design = [1, (age.iloc[row] - age.mean()) / age.std(ddof=0)]
        eta = design @ variables["outcome_design"].values + scores @ on_scores
        eta += (values - loadings @ scores) / spread @ variables["outcome_features"].values
        means.append(y.mean() + y.std() * eta[0])
    found = posterior.predict_outcome(study.blocks, **study.design).isel(subject=row)
    assert float(found["estimate"]) == pytest.approx(np.mean(means))
    noise = float((posterior.other_variables["outcome_sd"] ** 2).mean())
    assert np.var(means) + noise < found["sd"] ** 2 < 1.5 * (np.var(means) + noise)
    drawn = posterior.other_variables["outcome_design"].values.reshape(12, 2)
    kept = posterior._state.outcome.covariance[0, :2, :2]
    np.testing.assert_allclose(kept, np.cov(drawn.T, ddof=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "variable"), [("ordered", "outcome_gaps"), ("survival", "outcome_hazard")]
)
def test_the_likelihoods_own_parameters_are_the_sampled_ones(outcome, variable):
    posterior = sampled(Cell(outcome=outcome))[1]
    likelihoods = [x.outcome.likelihood for x in posterior._state.each_draw()]
    used = [x.rates if outcome == "survival" else np.diff(x.cutpoints) for x in likelihoods]
    np.testing.assert_allclose(used, posterior.other_variables[variable][0])


def test_another_family_is_predicted_by_the_mixture_of_the_draws(tmp_path):
    """Given the Gaussian block, each draw's scores are normal, and its probability an integral."""
    study, posterior = sampled(Cell(family="bernoulli"))
    row = study.frames["a"].dropna()[:1]
    terms = posterior.preprocessing["a"]
    values = (row.to_numpy()[0] - terms["intercept"].values) / terms["scale"].values
    points = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    chances = []
    for i in range(12):
        _, loadings, noise = draw_of(posterior, i)
        left = values - posterior.mean["a"].values[0, i]
        mean, sd = support.dense_conditional(left, loadings[:6], noise[:6])[0]
        eta = posterior.mean["b"].values[0, i] + (mean[0] + sd[0] * points) * loadings[6:, 0]
        chances.append(special.expit(eta).mean(axis=0))
    posterior.save(tmp_path / "posterior.nc")
    for result in (posterior, pj.load(tmp_path / "posterior.nc")):
        found = result.predict({"a": row}, "b")["estimate"][0]
        np.testing.assert_allclose(found, np.mean(chances, axis=0), atol=1e-4)


@pytest.mark.slow
def test_visits_are_predicted_by_the_mixture_of_the_draws(monkeypatch):
    """A new person without data is predicted by the draws' intercepts and sites' effects alone."""
    study, posterior = sampled(Cell(visits="person", site=True))
    new = {"a": study.frames["a"][:1] * np.nan}
    terms = posterior.preprocessing["b"]
    effects = posterior.other_variables["effects_b"].sel(study_term="site[site1]").values[0]
    means = terms["intercept"].values + terms["scale"].values * (
        posterior.mean["b"].values[0] + effects
    )
    variances = (posterior.loadings["b"] ** 2).sum("component") + posterior.noise_variance["b"]
    found = posterior.predict(new, "b", person=["new"], site=["site1"]).isel(subject=0)
    np.testing.assert_allclose(found["estimate"], means.mean(axis=0))
    total = means.var(axis=0) + terms["scale"].values ** 2 * variances.values[0].mean(axis=0)
    np.testing.assert_allclose(found["sd"] ** 2, total, rtol=0.1)  # the site has its own noise
    unseen = posterior.transform(
        study.blocks, person="new " + study.design["person"], site=["x"] * 90
    )
    assert np.isfinite(unseen.to_dataarray()).all()
    monkeypatch.setattr(state, "MIXED_DRAWS", 4)
    thinned = posterior.predict(new, "b", person=["new"], site=["site1"])["estimate"][0]
    np.testing.assert_allclose(thinned, means[::3].mean(axis=0))


@pytest.mark.parametrize("cell", [*EXTENDED, Cell(family="poisson")], ids=str)
def test_the_chains_start_from_the_fit_that_is_given(cell, monkeypatch):
    class Started(Exception):
        pass

    def start_of(init):
        def stop(model, start, *_):
            raise Started(start)

        monkeypatch.setattr("pmjive.solvers.nuts.latent.sample", stop)
        with pytest.raises(Started) as caught:
            model.sample(init=init)
        return caught.value.args[0]

    study = cells.study(cell)
    model = study.model()
    with pytest.warns(pj.ConvergenceWarning):
        unfinished = model.fit(max_iter=2)
    ranks = {name: study.options[name] for name in ("joint_rank", "individual_ranks")}
    other_model = pj.ProJIVE(study.blocks, **ranks, scale=True).fit("em")
    for init in (unfinished, other_model):
        wanted = init.loadings["a"].sel(component="joint_1")
        np.testing.assert_allclose(start_of(init)["loadings_joint_a"][:, 0], wanted, atol=1e-6)
        assert not np.allclose(start_of(None)["loadings_joint_a"][:, 0], wanted, atol=1e-3)


def log_prior_of(built, name, value):
    return float(pm.logp(built[name], value).sum().eval())


@pytest.mark.parametrize("cell", EXTENDED, ids=str)
@pytest.mark.parametrize("priors", [pj.Priors(), pj.Priors(loadings="weak", noise="weak")])
def test_weak_priors_that_are_asked_for_are_used(cell, priors):
    model = cells.study(cell).model()
    built, learnt = (model.to_pymc(latent=True, priors=x) for x in (priors, None))
    # The features are scaled, so the weak prior on a variance is nearly Gamma(2, 4).
    weak = stats.gamma(2, scale=1 / 4).logpdf(0.3) * 5
    assert log_prior_of(built, "noise_variance_b", np.full(5, 0.3)) == pytest.approx(weak, abs=0.1)
    assert log_prior_of(learnt, "noise_variance_b", np.full(5, 0.3)) != pytest.approx(weak, abs=0.1)
    plain = cells.study(cell).model(person=None, site=None, outcome=None, noise="diagonal")
    expected = log_prior_of(plain.to_pymc(priors=priors), "loadings_joint_b", np.ones((5, 1)))
    assert log_prior_of(built, "loadings_joint_b", np.ones((5, 1))) == pytest.approx(expected)


def test_pooled_noise_keeps_its_learnt_prior_unless_another_is_named():
    model = cells.study(Cell()).model(noise="pooled")
    unnamed, named, learnt = (
        log_prior_of(model.to_pymc(priors=x), "noise_variance_b", np.full(5, 0.3))
        for x in (pj.Priors(), pj.Priors(noise="weak"), model.fit().priors)
    )
    assert unnamed == learnt
    assert named == pytest.approx(stats.gamma(2, scale=1 / 4).logpdf(0.3) * 5, abs=0.1)
