"""Sites go and all else stays; and a covariate can be smooth."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import sparse

import pmjive as pj

RANKS = {"joint_rank": 1, "individual_ranks": 0}


@pytest.fixture(scope="module")
def study():
    """Older people at later sites, of which the last is new. Returns the data without sites too."""
    rng = np.random.default_rng(0)
    rows = pd.Index([f"s{i}" for i in range(800)])
    site = pd.Series(np.arange(800) // 200, rows)
    age = pd.DataFrame({"age": rng.normal(40, 10, 800) + 5 * site})
    scores = rng.normal(size=(800, 1))
    blocks = {}
    clean = {}
    for name in "ab":
        signal = scores * rng.uniform(0.5, 1, 8) + 0.05 * age.to_numpy()
        noise = rng.normal(size=(800, 8))
        shifts = rng.normal(size=(4, 8))
        shifts -= shifts[:3].mean(axis=0)
        scales = np.array([0.5, 1.0, 1.75**0.5, 2.0])[site, None]
        clean[name] = pd.DataFrame(10 * (signal + noise), rows).add_prefix(name)
        blocks[name] = clean[name] + 10 * (shifts[site] + (scales - 1) * noise)
    blocks["a"].iloc[::7, 2] = np.nan
    design = {"site": site, "covariates": age}
    old = {"a": blocks["a"][:600], "b": blocks["b"][:590][::-1]}
    return pj.ProJIVE(old, **RANKS, scale=True, **design).fit(), old, blocks, clean, design


def test_fitted_and_new_sites_come_back_to_the_data_without_sites(study):
    fit, old, blocks, clean, design = study
    new = fit.harmonize({name: x[600:] for name, x in blocks.items()}, **design)
    for name, harmonised in fit.harmonize().items():
        pd.testing.assert_frame_equal(harmonised.isna(), old[name].isna())
        for rows in (harmonised, new[name]):
            error = (rows - clean[name]).stack().std()
            assert error < 0.4 * (blocks[name] - clean[name]).loc[rows.index].stack().std()
        slopes = np.polyfit(
            design["covariates"]["age"][harmonised.index], harmonised.iloc[:, 3:], 1
        )
        assert slopes[0].mean() == pytest.approx(0.5, abs=0.1)


def test_one_features_scale_at_a_site_goes_too():
    rng = np.random.default_rng(0)
    site = np.arange(900) % 3
    scales = np.exp(0.4 * rng.normal(size=(3, 20)))
    values = rng.normal(size=(900, 1)) + scales[site] * rng.normal(size=(900, 20))
    harmonised = pj.ProJIVE(np.hsplit(values, 2), **RANKS, site=site).fit().harmonize()
    spreads = [
        pd.DataFrame(x).groupby(site).std() for x in (values, np.hstack(list(harmonised.values())))
    ]
    before, after = (np.log(x).std().mean() for x in spreads)
    assert after < 0.25 * before


CONTAINERS = {
    "columns in another order": lambda x: x.iloc[:, ::-1],
    "array": pd.DataFrame.to_numpy,
    "DataArray": lambda x: xr.DataArray(x, dims=["subject", "feature"]).T,
    "AnnData": anndata.AnnData,
    "polars": lambda x: pl.DataFrame(x.to_dict("list")),
    "sparse": lambda x: sparse.csr_array(x.to_numpy()),
    "Dask": lambda x: da.from_array(x.to_numpy(), (8, -1)),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_block_comes_back_in_its_own_container(study, kind):
    fit, _, blocks, _, design = study
    frame = blocks["b"][:600:30]
    design = {name: x.loc[frame.index] for name, x in design.items()}
    expected = CONTAINERS[kind](fit.harmonize({"b": frame}, **design)["b"])
    given = CONTAINERS[kind](frame)
    found = fit.harmonize({"b": given}, **design)["b"]
    assert type(found) is type(given)
    arrays = [
        x.toarray() if kind == "sparse" else getattr(x, "X", x) for x in (found, expected, given)
    ]
    np.testing.assert_allclose(*arrays[:2])
    assert not np.allclose(arrays[0], arrays[2])


@pytest.mark.parametrize("kind", ["AnnData", "DataArray", "polars"])
def test_so_do_the_fitted_blocks(study, kind):
    _, _, blocks, _, design = study
    frames = {name: x[:600:10] for name, x in blocks.items()}
    given = {name: CONTAINERS[kind](x) for name, x in frames.items()}
    site = design["site"][:600:10].to_numpy()
    found, expected = (
        pj.ProJIVE(x, **RANKS, site=site).fit().harmonize()["b"] for x in (given, frames)
    )
    assert type(found) is type(given["b"])
    np.testing.assert_allclose(*(getattr(x, "X", x) for x in (found, CONTAINERS[kind](expected))))


@pytest.mark.parametrize("family", ["poisson", "ordinal", "bernoulli"])
def test_counts_and_levels_stay_so_and_lose_their_sites(family):
    rng = np.random.default_rng(0)
    site = np.arange(600) % 2
    scores = rng.normal(size=(600, 1))
    eta = 0.5 * scores + 1.2 * site[:, None] * np.array([1, -1, 1, -1])
    cuts = [0] if family == "bernoulli" else [-1, 0, 1]
    levels = np.digitize(eta + rng.logistic(size=eta.shape), cuts) * (1 if len(cuts) == 1 else 10)
    values = rng.poisson(np.exp(eta + 1)) if family == "poisson" else levels
    blocks = {"a": scores + rng.normal(size=(600, 4)), "b": values}
    harmonised = pj.ProJIVE(blocks, **RANKS, family={"b": family}, site=site).fit().harmonize()["b"]
    assert np.isin(harmonised, np.arange(100) if family == "poisson" else values).all()
    before, after = (
        np.abs(x[::2].mean(axis=0) - x[1::2].mean(axis=0)) for x in (values, harmonised)
    )
    assert (after < 0.3 * before).all()


def test_harmonize_needs_sites(fit):
    with pytest.raises(ValueError, match="needs a model with site="):
        fit.harmonize()


def curve(age):
    return np.sin((np.asarray(age) - 20) / 20)


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(0)
    age = pd.DataFrame({"age": rng.uniform(20, 80, 600), "sex": np.arange(600) % 2})
    blocks = {name: 4 * curve(age[["age"]]) + rng.normal(size=(600, 4)) for name in "ab"}
    return pj.ProJIVE(blocks, covariates=age, smooth="age").fit(), blocks, age


def test_a_smooth_covariate_takes_a_curve_that_would_pass_for_sharing(curved, tmp_path):
    fit, blocks, age = curved
    assert pj.ProJIVE(blocks, covariates=age).fit().joint_rank == 1
    assert fit.joint_rank == 0
    fit.save(tmp_path / "fit.nc")
    new = pd.DataFrame({"age": [25, 50, 75, 90, 100, 110], "sex": 0})
    found = pj.load(tmp_path / "fit.nc").predict({"a": np.zeros((6, 4))}, "b", covariates=new)
    predicted = found["estimate"].mean("feature").values
    np.testing.assert_allclose(predicted[:3], 4 * curve(new["age"][:3]), atol=0.2)
    assert np.diff(predicted[3:], 2) == pytest.approx(0, abs=1e-8)  # it goes on in a line


def test_centile_curves_follow_it_and_hold_their_share(curved):
    ax = pj.plots.centiles(curved[0], "b", 0, "age")
    ages, points = ax.collections[0].get_offsets().T
    low, median, high = (np.interp(ages, *ax.lines[i].get_data()) for i in (1, 2, 3))
    assert np.abs(median - 4 * curve(ages)).mean() < 0.15
    assert np.mean((low < points) & (points < high)) == pytest.approx(0.8, abs=0.04)


def test_a_forecast_carries_a_smooth_age_along_its_curve():
    rng = np.random.default_rng(0)
    person, time = np.divmod(np.arange(450), 3)
    age = pd.DataFrame({"age": rng.uniform(20, 70, 150)[person] + 3 * time})
    blocks = {name: 4 * curve(age) + 0.3 * rng.normal(size=(450, 3)) for name in "ab"}
    fit = pj.ProJIVE(blocks, person=person, time=time, covariates=age, smooth=["age"]).fit()
    forecast = fit.forecast([4], "a")["estimate"].mean("feature")[:, 0]
    assert np.abs(forecast - 4 * curve(age["age"][::3] + 12)).mean() < 0.15


@pytest.mark.parametrize(
    ("smooth", "words"), [("height", "must name columns"), ("sex", "cannot be smooth")]
)
def test_what_cannot_be_smooth_is_refused(curved, smooth, words):
    _, blocks, age = curved
    with pytest.raises(ValueError, match=words):
        pj.ProJIVE(blocks, covariates=age, smooth=smooth)
    with pytest.raises(ValueError, match="give covariates="):
        pj.ProJIVE(blocks, smooth=smooth)
