"""What was released keeps working. The fixtures were made by that release, from synthetic data."""

import copy
import json
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmjive as pj
from pmjive.backend.compat import PYMC_6
from tests.interface import interface
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
RELEASES = {
    name: json.loads((FIXTURES / f"interface-{name}.json").read_text())
    for name in ("0.1.0", "5fdc2d0", "09c1a92")
}
# These defaults are now None, which with given ranks means what they were.
FOLLOW_WHAT_IS_GIVEN = {
    name: [x for x in RELEASES["0.1.0"][name] if x.split()[0] in arguments]
    for name, arguments in {
        "ProJIVE": ["noise"],
        "ProJIVE.fit": ["method", "tol"],
        "ProJIVETransformer": ["noise", "method"],
    }.items()
}


def test_given_ranks_keep_the_released_defaults(pair):
    ranks = {"joint_rank": 1, "individual_ranks": 1}
    spelt_out = pj.ProJIVE(pair, noise="isotropic", **ranks).fit("map", tol=1e-7)
    fit = pj.ProJIVE(pair, **ranks).fit()
    assert repr(fit) == repr(spelt_out)
    xr.testing.assert_identical(fit.trace, spelt_out.trace)


@pytest.mark.parametrize(("release", "name"), [(x, y) for x in RELEASES for y in RELEASES[x]])
def test_every_released_name_argument_and_default_stands(release, name):
    now = interface()[name]
    by_name = {argument.split()[0]: argument for argument in now}
    for position, argument in enumerate(RELEASES[release][name]):
        found = by_name.pop(argument.split()[0])
        if argument in FOLLOW_WHAT_IS_GIVEN.get(name, ()):
            argument = f"{argument.partition('=')[0]}=None"
        assert found == argument or ("=" not in argument and found.startswith(f"{argument}="))
        assert "POSITIONAL" not in argument or now[position] == found
    assert all("=" in argument for argument in by_name.values())


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # scikit-learn's own version
def test_pickles_of_the_first_release_load():
    path = FIXTURES / f"pickle-0.1.0-pymc{6 if PYMC_6 else 5}.pickle"
    loaded = pickle.loads(path.read_bytes())
    expected = loaded["expected"]
    for name in ("fit", "posterior"):
        for result in (loaded[name], pickle.loads(pickle.dumps(loaded[name]))):
            np.testing.assert_allclose(result.impute()["a"], expected[name])
            assert "30 subjects" in repr(result)
    table = pd.DataFrame(expected["table"], columns=expected["columns"])
    np.testing.assert_allclose(loaded["transformer"].transform(table), expected["transformed"])


def test_a_pickle_holds_the_versioned_file_and_no_inner_class(holey_fit):
    data = pickle.dumps(holey_fit)
    names = {x for _, x, _ in pickletools.genops(data) if str(x).startswith("pmjive.")}
    assert names == {"pmjive.results.loading"}
    assert b"pmjive_format_version" in data
    xr.testing.assert_identical(pickle.loads(data).scores, holey_fit.scores)
    assert copy.deepcopy(holey_fit) is holey_fit


def test_a_label_that_no_file_can_hold_does_not_stop_a_pickle(pair):
    blocks = {name: x.set_axis([frozenset({i}) for i in range(40)]) for name, x in pair.items()}
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1).fit("em")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).scores, fit.scores)
