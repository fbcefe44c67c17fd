"""The model serves PyMC's and ArviZ's own functions, as users call them."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmjive as pj
from pmjive.backend.compat import PYMC_6, az, group_of, interpret
from pmjive.data.reading.rows import Rows
from pmjive.model import fused
from pmjive.model.likelihood import Layout
from tests import support
from tests.support import target_of

pytestmark = pytest.mark.usefixtures("without_compiling")

MAP_OPTIONS = {"jitter": False, "return_inferencedata": True} if PYMC_6 else {}
LABELS = {
    "tuples": pd.MultiIndex.from_product([range(20), ["x", "y"]], names=["person", "visit"]),
    "dates": pd.Index([dt.date(2020, 1, 1) + dt.timedelta(i) for i in range(40)]),
    "timestamps": pd.date_range("2020", periods=40),
    "periods": pd.period_range("2020-01", periods=40, freq="M"),
    "zones": pd.date_range("2020", periods=40, tz="Europe/Paris"),
    "mixed": pd.Index([1, "1", *range(2, 40)]),
}


def labelled_model(pair, labels):
    blocks = {k: x.set_axis(labels).set_axis(labels[: x.shape[1]], axis=1) for k, x in pair.items()}
    return pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1)


@pytest.mark.parametrize("kind", LABELS)
def test_any_labels_go_through_pymc_and_into_netcdf(pair, kind, tmp_path):
    model = labelled_model(pair, LABELS[kind])
    model.fit("em").to_arviz().to_netcdf(tmp_path / "fit.nc")
    drawn = pm.sample_prior_predictive(2, model=model.to_pymc(priors=pj.Priors()), random_seed=0)
    assert group_of(drawn, "prior_predictive").indexes["subject"].nunique() == 40


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("latent", [False, True])
def test_pymcs_own_calls_work_with_a_multiindex_in_either_precision(pair, precision, latent):
    pair["a"].iloc[0, 0] = np.nan
    with pytensor.config.change_flags(floatX=precision):
        built = labelled_model(pair, LABELS["tuples"]).to_pymc(latent=latent, priors=pj.Priors())
        pm.sample_prior_predictive(2, model=built, random_seed=0)
        pm.find_MAP(model=built, progressbar=False, **MAP_OPTIONS)
        trace = pm.sample(
            3,
            tune=3,
            chains=1,
            model=built,
            step=pm.NUTS(max_treedepth=2, early_max_treedepth=2, model=built),
            progressbar=False,
            compute_convergence_checks=False,
            random_seed=0,
        )
    assert np.isfinite(group_of(trace, "sample_stats")["lp"]).all()


@pytest.mark.slow
def test_our_own_solvers_ignore_single_precision(pair):
    model = pj.ProJIVE(pair, joint_rank=1, individual_ranks=1)
    expected = [model.fit(priors=x).log_likelihood for x in (None, pj.Priors())]
    with pytensor.config.change_flags(floatX="float32"):
        assert [model.fit(priors=x).log_likelihood for x in (None, pj.Priors())] == expected
        with pytest.warns(pj.ConvergenceWarning):
            assert model.sample(8, tune=8, chains=1, random_seed=0).scores.dtype == np.float64


def test_the_fused_density_and_its_kernel_equal_the_graph(holey, holey_fit):
    rows = Rows.of_subjects(support.preprocessed(holey.blocks))
    loadings, noise = support.stacked(holey_fit)
    given = [np.column_stack([0.1 * noise, loadings]), noise, rows.values]
    cells, weights = Layout.of(rows)[1:], np.linspace(-1, 2, len(rows.values))
    inputs, found = [pt.dmatrix(), pt.dvector(), pt.dmatrix()], []
    for form in (fused.unfused, fused.SubjectDensity()):
        density = form(*inputs, *map(pt.as_tensor, cells))
        slopes = pt.grad(weights @ density, inputs)
        second = pt.grad(pt.sqr(slopes[0]).sum(), inputs[:2])
        found.append(interpret(inputs, [density, *slopes, *second])(*given))
    kernel = fused.kernel(*given, *cells, weights)
    for a, b in [*zip(*found, strict=True), *zip(kernel, found[0], strict=False)]:
        np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.slow
def test_the_fused_density_compiles_with_numba(holey, holey_fit):
    rows = Rows.of_subjects(support.preprocessed(holey.blocks))
    loadings, noise = support.stacked(holey_fit)
    variance, coefficients = pt.dvector(), np.column_stack([0 * noise, loadings])
    density = fused.SubjectDensity()(coefficients, variance, rows.values, *Layout.of(rows)[1:])
    outputs = [density, *fused.SubjectGradient()(*density.owner.inputs, density)]
    found = pytensor.function([variance], outputs, mode="NUMBA")(noise)
    for a, b in zip(found, interpret([variance], outputs)(noise), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


def test_an_invalid_parameter_has_a_density_of_minus_infinity(pair):
    def spread_may_be_negative(name, dims):
        return pm.Normal(name, 0, pm.Normal(f"{name}_sd", 0.5, 1), dims=dims)

    def may_be_negative(name, dims):
        return pm.Normal(name, 1, 1, dims=dims)

    model = pj.ProJIVE(pair, joint_rank=1, individual_ranks=0)
    built = model.to_pymc(priors=pj.Priors(noise=may_be_negative))
    assert built.compile_logp()(built.initial_point() | {"noise_variance_a": -1.0}) == -np.inf
    target = target_of(model, pj.Priors(loadings=spread_may_be_negative))
    density = interpret([target.vector], [target.log_density(jacobian=True)])
    assert density(-np.ones(target.vector.type.shape))[0] == -np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
def test_loo_pit_works_cell_by_cell(small, posterior):
    data = posterior.to_arviz(pointwise="cell")
    pit = az.loo_pit(data) if PYMC_6 else az.loo_pit(data, y="observations")
    pit = np.asarray(pit["observations"] if PYMC_6 else pit)
    assert stats.kstest(pit, "uniform").pvalue > 0.01
    assert "pointwise='cell'" in group_of(posterior.to_arviz(), "posterior_predictive").note

    loadings, noise = (x[0, 0] for x in support.stacked(posterior))
    row = support.preprocessed(small.blocks)[0]
    _, (mean, sd) = support.dense_conditional(np.r_[np.nan, row[1:]], loadings, noise)
    found = group_of(data, "log_likelihood")["observations"][0, 0, 0]
    assert found == pytest.approx(stats.norm.logpdf(row[0], mean[0], sd[0]))


def test_the_summary_says_what_each_solver_did(model, fit, monkeypatch):
    default = model.fit()
    by_em, by_map = re.search(
        r"(\d+) iterations of the EM, then (\d+) of find_MAP", repr(default)
    ).groups()
    assert int(by_em) + int(by_map) == default.n_iter
    monkeypatch.delattr("pmjive.solvers.em.iteration.solve")
    alone = model.fit(init="random", n_starts=1)
    assert alone.trace[0] < fit.log_likelihood - 1000
    assert alone.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert "EM" not in repr(alone)


def test_numbas_cache_key_changes_with_the_version(monkeypatch):
    dispatch = pytest.importorskip("pytensor.link.numba.dispatch.basic")
    keys = []
    for version in ("1.0", "1.1"):
        monkeypatch.setattr("pmjive.model.fused.__version__", version)
        ops = fused.SubjectDensity(), fused.SubjectGradient()
        keys += [dispatch.numba_funcify_and_cache_key(op, node=None)[1] for op in ops]
    assert len(set(keys)) == 4
