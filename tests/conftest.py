import gc
import os
import sys

# Tests run side by side, and their matrices are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytensor
import pytest

import pmjive as pj
from pmjive.backend.compat import INTERPRETED
from tests import support


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The shared posterior takes a minute or two, so only one worker is to make it."""
    for item in items:
        if "posterior" in item.fixturenames or "[posterior]" in item.name:
            item.add_marker(pytest.mark.xdist_group("posterior"))
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # so that no collection walks the imported libraries again


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_data") and not support.REFERENCES:
        pytest.skip("the real data sets in ../shared/data are absent")


@pytest.fixture(scope="session")
def truth():
    """Three complete blocks with joint, partial and individual components."""
    return pj.simulate(
        150,
        {"a": 9, "b": 12, "c": 7},
        joint_rank=2,
        individual_ranks={"a": 1, "b": 2, "c": 1},
        partial_ranks={("a", "b"): 1},
        joint_share=0.35,
        random_seed=0,
    )


@pytest.fixture(scope="session")
def model(truth):
    return pj.ProJIVE(truth.blocks, **truth.ranks)


@pytest.fixture(scope="session")
def fit(model):
    return model.fit("em")


@pytest.fixture(scope="session")
def holey():
    """Two blocks with missing cells, of which some subjects lack the second."""
    return pj.simulate(
        120,
        {"a": 7, "b": 9},
        joint_rank=1,
        individual_ranks={"a": 1, "b": 2},
        missing_cells=0.1,
        missing_blocks={"b": 0.2},
        random_seed=1,
    )


@pytest.fixture(scope="session")
def holey_model(holey):
    return pj.ProJIVE(holey.blocks, **holey.ranks, noise={"a": "diagonal", "b": "isotropic"})


@pytest.fixture(scope="session")
def holey_fit(holey_model):
    return holey_model.fit("em")


@pytest.fixture
def pair():
    """Two small frames that a test may change."""
    return pj.simulate(40, {"a": 4, "b": 5}, joint_rank=1, individual_ranks=1, random_seed=2).blocks


@pytest.fixture(scope="session")
def small():
    return pj.simulate(
        150, {"a": 7, "b": 6}, joint_rank=2, individual_ranks=1, joint_share=0.55, random_seed=3
    )


@pytest.fixture(scope="session")
def posterior(small):
    model = pj.ProJIVE(small.blocks, **small.ranks)
    # ArviZ's estimates of the Pareto shape are too noisy with fewer draws, and these repay numba.
    return model.sample(1500, tune=200, chains=2, cores=1, backend="numba", random_seed=0)


@pytest.fixture
def without_compiling():
    """Run PyMC's own functions as NumPy calls too, since compiling would take most of the time."""
    with pytensor.config.change_flags(mode=INTERPRETED, cxx=""):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
