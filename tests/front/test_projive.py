import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmjive as pj
from tests import support


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"joint_rank": 2, "individual_ranks": 2},
            ValueError,
            r"'a' has 4 features.*at most 3; got joint 2 \+ individual 2",
        ),
        ({"joint_rank": -1}, ValueError, "joint_rank must be 0 or more"),
        ({"joint_rank": 1.5}, TypeError, "whole number"),
        ({"joint_rank": True}, TypeError, "whole number"),
        (
            {"individual_ranks": {"a": 1, "z": 1}},
            ValueError,
            "unknown block 'z'; the blocks are 'a', 'b'",
        ),
        ({"individual_ranks": {"a": 1}}, ValueError, "no entry for 'b'"),
        ({"individual_ranks": [1, 1, 1]}, ValueError, "3 entries for 2 blocks"),
        ({"partial_ranks": {("a", "b"): 1}}, ValueError, "use joint_rank"),
        ({"partial_ranks": {"a": 1}}, ValueError, "individual_ranks"),
        ({"partial_ranks": {("a", "z"): 1}}, ValueError, "unknown block 'z'"),
        ({"noise": "full"}, ValueError, "'isotropic', 'diagonal'"),
        ({"scale": "yes"}, TypeError, "True or False"),
    ],
)
def test_impossible_models_are_refused_with_the_fix(pair, arguments, error, message):
    with pytest.raises(error, match=message):
        pj.ProJIVE(pair, **{"joint_rank": 1, "individual_ranks": 1} | arguments)


def test_too_few_subjects_or_blocks_are_refused(pair):
    with pytest.raises(ValueError, match=r"has 3 subjects, so its ranks must sum to at most 1"):
        pj.ProJIVE({k: x[:3] for k, x in pair.items()}, joint_rank=1, individual_ranks=1)
    with pytest.raises(ValueError, match="two or more blocks"):
        pj.ProJIVE({"a": pair["a"]}, joint_rank=1, individual_ranks=1)
    with pytest.raises(TypeError, match="must be a dict"):
        pj.ProJIVE(pair["a"], joint_rank=1, individual_ranks=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "nuts"}, "'map', 'em'"),
        ({"init": "pca"}, "'ajive', 'cholesky', 'random'"),
        ({"init": "ajive", "n_starts": 3}, "n_starts needs"),
        ({"tol": 0}, "positive"),
        ({"max_iter": 0}, "1 or more"),
        ({"accelerate": False}, "method='em'"),
        ({"method": "em", "priors": pj.Priors()}, "method='map'"),
        ({"random_seed": -1}, "random_seed"),
    ],
)
def test_bad_options_of_fit_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "em"])
@pytest.mark.parametrize("ranks", [(0, 0), (0, 1), (2, 0), (1, {"a": 0, "b": 2})], ids=str)
def test_any_rank_may_be_zero(pair, method, ranks, tmp_path):
    fit = pj.ProJIVE(pair, joint_rank=ranks[0], individual_ranks=ranks[1]).fit(method)
    assert fit.log_likelihood == pytest.approx(support.dense_fit_likelihoods(fit, pair).sum())
    fit.rotate("varimax").save(tmp_path / "fit.nc")
    loaded = pj.load(tmp_path / "fit.nc")
    assert "converged" in repr(loaded)
    assert loaded.predict({"a": pair["a"]}, "b")["sd"].min() > 0


@pytest.mark.parametrize("method", ["map", "em"])
def test_fitting_changes_neither_the_data_nor_the_global_random_state(holey, method):
    blocks = copy.deepcopy(holey.blocks)
    state = np.random.get_state()  # noqa: NPY002
    model = pj.ProJIVE(blocks, **holey.ranks, scale=True)
    first = model.fit(method)
    first.impute()
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    for name, block in blocks.items():
        pd.testing.assert_frame_equal(block, holey.blocks[name])
        block.iloc[:] = 0.0  # nor does the data change the model afterwards
    xr.testing.assert_identical(model.fit(method).scores, first.scores)


def test_progress_shows_when_asked_and_not_in_a_log(model, capsys):
    model.fit("em")
    assert capsys.readouterr() == ("", "")
    model.fit("em", progressbar=True)
    assert "log-likelihood" in capsys.readouterr().err


def test_a_long_fit_shows_progress_in_a_terminal_unasked(model, capsys, monkeypatch):
    monkeypatch.setattr("pmjive.support.progress._PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    model.fit("em")
    assert "Fitting" in capsys.readouterr().err


def test_a_model_prints_its_blocks(model):
    assert "joint 2, a+b 1" in repr(model)
    assert "<table>" in model._repr_html_()


FIRST_FIT = """
import os, sys
os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={sys.argv[1]}"
os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = sys.argv[1]
import pmjive as pj
from numba.core import event

started = []
sys.addaudithook(lambda name, args: started.append(args) if name == "subprocess.Popen" else None)
data = pj.simulate(60, [5, 6], joint_rank=1, individual_ranks=1, missing_cells=0.1, random_seed=0)
with event.install_recorder("numba:compile") as compiled:
    model = pj.ProJIVE(data.blocks, **data.ranks)
    assert model.fit().converged and model.fit("em").converged
# Older releases of threadpoolctl ask ldconfig where the C library is.
started = [args for args in started if args[0] != "/sbin/ldconfig"]
assert not compiled.buffer and not started, started
"""


@pytest.mark.slow
def test_first_fit_compiles_nothing_and_prints_nothing(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", FIRST_FIT, str(tmp_path)],
        capture_output=True,
        text=True,
        cwd=support.ROOT,
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not [*tmp_path.rglob("*.so"), *tmp_path.rglob("*.nbc")]
