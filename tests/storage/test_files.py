import datetime as dt
import json
import os

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import pmjive as pj
from pmjive.backend.compat import group_of
from tests import support
from tests.storage.answers import answers, cohort_answers

FIXTURES = support.ROOT / "tests" / "fixtures"


def assert_same(loaded, saved):
    assert type(loaded) is type(saved)
    assert repr(loaded) == repr(saved)
    for name in dir(saved):
        if name.startswith("_") or name == "identifiability" or not hasattr(saved, name):
            continue
        if callable(getattr(saved, name)):
            continue
        found, expected = getattr(loaded, name), getattr(saved, name)
        if not isinstance(expected, dict):
            found, expected = {name: found}, {name: expected}
        assert list(found) == list(expected)
        for a, b in zip(found.values(), expected.values(), strict=True):
            assert type(a) is type(b)
            if isinstance(b, xr.DataArray | xr.Dataset):
                xr.testing.assert_identical(a, b)
                for dim in b.indexes:
                    assert list(map(type, a.indexes[dim])) == list(map(type, b.indexes[dim]))
            elif isinstance(b, pd.DataFrame):
                pd.testing.assert_frame_equal(a, b, check_exact=True)
            else:
                assert a == b
    for a, b in zip(loaded.impute().values(), saved.impute().values(), strict=True):
        pd.testing.assert_frame_equal(a, b, check_exact=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat 1.nc"


@pytest.mark.parametrize("which", ["fit", "holey_fit", "posterior"])
def test_a_loaded_result_is_identical(request, which, path):
    saved = request.getfixturevalue(which)
    saved.save(path)
    assert_same(pj.load(path), saved)


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(40),
        pd.Index(np.arange(40, dtype=np.int32) * 3, name="rid"),
        pd.Index(np.arange(40) / 2),
        pd.Index([str(i) for i in range(40)]),
        pd.Index(
            [1, "1", 2.5, "", "a\0b", "脳\n", 2**70, b"x", dt.date(2020, 1, 2), *range(9, 40)]
        ),
        pd.date_range("2020-03-01", periods=40),
        pd.date_range("2020-03-01", periods=40, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.MultiIndex.from_product([list("wxyz"), range(10)]),
        pd.CategoricalIndex([f"c{i}" for i in range(40)]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_keep_their_types(pair, labels, path):
    blocks = {
        3: pair["a"].set_axis(labels).set_axis(labels[:4], axis=1),
        "CD4/CD8": pair["b"].set_axis(labels),
    }
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1).fit("em")
    fit.save(path)
    loaded = pj.load(path)
    assert_same(loaded, fit)
    assert list(loaded.impute()[3].index) == list(labels)
    xr.testing.assert_allclose(loaded.transform(blocks)["estimate"], fit.scores)


def test_plain_xarray_opens_the_file(fit, path):
    fit.save(path)
    with xr.open_dataset(path) as dataset:
        assert dataset.attrs["pmjive_format_version"] == 4
        np.testing.assert_array_equal(dataset["scores"].sel(subject="s2"), fit.scores[1])
        assert dataset["loadings"].sel(feature="c_x1", component="c_1") == fit.loadings["c"][0, -1]


def test_the_subjects_can_be_left_out(pair, path):
    pair = {name: block.rename(index="secret-{}".format) for name, block in pair.items()}
    covariates = pd.DataFrame({"age": np.linspace(20.123, 80, 40)}, pair["a"].index)
    fit = pj.ProJIVE(pair, joint_rank=1, individual_ranks=1, covariates=covariates).fit("em")
    traces = [b"secret-", pair["a"].to_numpy()[3, 2].tobytes(), fit.scores.values[3, 1].tobytes()]
    fit.save(path)
    assert all(trace in path.read_bytes() for trace in traces)
    fit.save(path, include_subjects=False)
    assert not any(trace in path.read_bytes() for trace in traces)
    with xr.open_dataset(path) as dataset:
        assert "subject" not in dataset.dims

    loaded = pj.load(path)
    xr.testing.assert_identical(
        *(x.predict(pair, "a", covariates=covariates) for x in (loaded, fit))
    )
    assert "converged" in repr(loaded.rotate("varimax"))
    for use in (lambda: loaded.scores, loaded.impute, loaded.predictive_check):
        with pytest.raises(ValueError, match="include_subjects=False"):
            use()


def test_a_failed_save_leaves_the_old_file_whole(fit, holey_fit, path, monkeypatch):
    fit.save(path)
    path.chmod(0o600)
    holey_fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert_same(pj.load(path), holey_fit)


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(fit, path, kept):
    fit.save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="damaged or truncated"):
        pj.load(path)


def test_a_changed_number_is_noticed(fit, path):
    fit.save(path)
    number = fit.loadings["a"].values[0, 0]
    path.write_bytes(path.read_bytes().replace(number.tobytes(), (number + 1).tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        pj.load(path)


def test_a_flipped_bit_anywhere_or_a_lost_seal_is_noticed(fit, path):
    fit.save(path)
    whole = path.read_bytes()
    places = [whole.index(b'"log_likelihood": -') + 19, *np.linspace(8, len(whole) - 1, 40)]
    spoilt = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in map(int, places)]
    for data in [*spoilt, whole[: whole.rindex(b"\npmjive-sha256")]]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            pj.load(path)


def test_an_old_file_with_a_zeroed_heap_never_reaches_hdf5(path, monkeypatch):
    data = bytearray((FIXTURES / "format-2-variational.nc").read_bytes())
    sector = data.index(b"GCOL") + 16
    data[sector : sector + 512] = bytes(512)
    path.write_bytes(data)
    monkeypatch.setattr(xr, "open_dataset", lambda *_, **__: pytest.fail("HDF5 would hang"))
    with pytest.raises(ValueError, match="damaged"):
        pj.load(path)


def test_foreign_newer_and_absent_files_are_refused(fit, path):
    with pytest.raises(FileNotFoundError):
        pj.load(path)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fit.save(path / "fit.nc")
    path.write_text("id,x\n1,2\n")
    with pytest.raises(ValueError, match="not a pmjive result"):
        pj.load(path)
    xr.Dataset({"x": ("y", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a pmjive result"):
        pj.load(path)
    xr.Dataset(attrs={"pmjive_format_version": 5}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match=r"format 5.*Upgrade pmjive"):
        pj.load(path)


@pytest.mark.parametrize("name", ["fit-pymc5", "fit-pymc6", "posterior-pymc5", "posterior-pymc6"])
def test_files_of_format_1_from_either_stack_open_whole(name):
    """The fixtures hold synthetic data. Each JSON file records what its result gave when saved."""
    loaded = pj.load(FIXTURES / f"format-1-{name}.nc")
    expected = json.loads((FIXTURES / f"format-1-{name}.json").read_text())
    assert loaded.blocks == ("CD4/CD8", 7, "Größe")
    assert loaded.scores["subject"].values.tolist() == list(range(100, 130))
    assert loaded.loadings[7]["feature"].values.tolist() == [1, "2", 3.5, ("x", 4)]
    assert loaded.converged == expected["converged"]
    new = {7: pd.DataFrame([[0.5, -1, np.nan, 2]], ["new"], loaded.impute()[7].columns)}
    covariates = pd.DataFrame({"age": [50], "sex": ["m"]}, ["new"])
    found = {
        "scores": loaded.scores.values.ravel()[:6],
        "variance_explained": loaded.variance_explained.values.ravel()[:6],
        "predicted": loaded.predict(new, "Größe", covariates=covariates)
        .to_dataarray()
        .values.ravel(),
        "imputed": loaded.impute()["CD4/CD8"].to_numpy()[0],
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-9)


def test_a_file_of_format_2_opens():
    fit = pj.load(FIXTURES / "format-2-variational.nc")  # of synthetic data
    expected = json.loads((FIXTURES / "format-2-variational.json").read_text())
    assert (fit.elbo, fit.joint_rank) == (expected["elbo"], expected["joint_rank"])
    assert fit.sharing["correlation"].tolist() == expected["correlations"]
    for name, values in expected["first_subject"].items():
        np.testing.assert_allclose(fit.reconstruct(name)["estimate"][0], values, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bridges", "rotated", "sparse", "families", "posterior"])
def test_results_of_format_2_answer_as_they_did_even_once_saved_again(name, path):
    """Made by 5fdc2d0 from synthetic data. Other families' scores are found by iteration."""
    expected = json.loads((FIXTURES / f"format-2-{name}.json").read_text())
    loaded = pj.load(FIXTURES / f"format-2-{name}.nc")
    loaded.save(path)
    tol = 1e-3 if name in ("families", "posterior") else 1e-9
    for found in map(answers, (loaded, pj.load(path))):
        assert list(found) == list(expected)
        for key, values in found.items():
            np.testing.assert_allclose(values, expected[key], rtol=tol, atol=tol, err_msg=key)


def test_a_cohort_of_format_3_answers_as_it_did():
    """Of synthetic data. A new site's effects are found by iteration."""
    expected = json.loads((FIXTURES / "format-3-cohort.json").read_text())
    found = cohort_answers(pj.load(FIXTURES / "format-3-cohort.nc"))
    assert list(found) == list(expected)
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-3, atol=1e-3, err_msg=key)


def test_format_3_gains_the_personal_residuals_and_predicts_as_it_did(path):
    """The fixture is a synthetic fit of a binary block at repeated visits, with an outcome.

    The answer is that release's own, with its pseudo-observations iterated to their fixed point.
    """
    expected = json.loads((FIXTURES / "format-3-signs.json").read_text())
    loaded = pj.load(FIXTURES / "format-3-signs.nc")
    loaded.save(path)
    with xr.open_dataset(FIXTURES / "format-3-signs.nc", engine="h5netcdf") as old:
        personal = old["block1_personal_variance"].values.sum(axis=1)
    for fit in (loaded, pj.load(path)):
        np.testing.assert_allclose(fit.noise_variance["b"], np.pi**2 / 3 + personal)
        found = fit.predict_outcome({"b": fit.impute()["b"][:4]}, person=["new"] * 4)
        # Pseudo-observations are settled until the scores move by less than this.
        np.testing.assert_allclose(np.ravel(found.to_dataarray()), expected["outcome"], atol=1e-5)


def test_format_3_with_sites_alone_predicts_as_it_did_and_gains_a_log_likelihood(path):
    """The fixture is a synthetic fit, whose sites were columns of the design."""
    expected = json.loads((FIXTURES / "format-3-sites.json").read_text())
    loaded = pj.load(FIXTURES / "format-3-sites.nc")
    loaded.save(path)
    for fit in (loaded, pj.load(path)):
        for name, site in {"known": expected["sites"], "new": ["elsewhere"] * 6}.items():
            found = fit.predict({"a": fit.impute()["a"][:6]}, "b", site=site)
            np.testing.assert_allclose(np.ravel(found.to_dataarray()), expected[name], rtol=1e-6)
        assert fit.log_likelihood == pytest.approx(fit.subject_log_likelihood().sum())
        assert np.isfinite(fit.log_likelihood)


def test_a_posterior_of_format_3_predicts_as_it_did_and_says_what_it_lacks():
    expected = json.loads((FIXTURES / "format-3-posterior.json").read_text())
    posterior = pj.load(FIXTURES / "format-3-posterior.nc")
    blocks = {"b": posterior.impute()["b"][:4]}
    found = {
        "outcome": posterior.predict_outcome(blocks),
        "predict": posterior.predict(blocks, "a"),
    }
    for name, answer in found.items():
        np.testing.assert_allclose(np.ravel(answer.to_dataarray()), expected[name], rtol=1e-6)
    with pytest.raises(ValueError, match="Sample it again"):
        posterior.subject_log_likelihood()


def test_sparse_blocks_stay_sparse_in_the_file(path):
    rng = np.random.default_rng(0)
    wide = sparse.csr_array(rng.normal(size=(400, 2000)) * (rng.random((400, 2000)) < 0.04))
    subjects = pd.Index([f"s{i}" for i in range(400)])
    cells = anndata.AnnData(wide[::-1][:390], obs=pd.DataFrame(index=subjects[::-1][:390]))
    blocks = {"a": pd.DataFrame(rng.normal(size=(400, 3)), subjects), "cells": cells}
    fit = pj.ProJIVE(blocks, joint_rank=0, individual_ranks=0).fit("em")
    fit.save(path)
    loaded = pj.load(path)
    assert path.stat().st_size < 400 * 2000 * 8 / 5
    assert sparse.issparse(loaded._state.cohort.matrices[1])
    for name, frame in fit.impute().items():
        pd.testing.assert_frame_equal(loaded.impute()[name], frame)


@pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")
@pytest.mark.parametrize("name", ["1-fit-pymc6", "2-families", "3-cohort"])
def test_a_fit_of_each_earlier_format_is_sampled_on_its_own_data(name):
    fit = pj.load(FIXTURES / f"format-{name}.nc")
    posterior = fit.sample(8, tune=2, chains=1, random_seed=0)
    assert posterior.ranks == fit.ranks
    old, new = (group_of(x.to_arviz(), "observed_data") for x in (fit, posterior))
    xr.testing.assert_identical(new, old)
