"""The inner loop's fast forms agree with the families' PyMC distributions."""

from dataclasses import replace
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
import pymc as pm
import pytest

import pmjive as pj
from pmjive.engine import pseudo
from pmjive.model import averaging
from pmjive.model.families import derived
from pmjive.model.families.standard import NAMED
from pmjive.model.observation import Observation
from tests.model.test_families import ZeroInflated

N, P = 60, 5
LEVELS = [(0, 1), (0, 1, 2), (0, 1, 2, 3, 4), (0, 1, 2, 3), (0, 1, 2, 3, 4)]


class FromItsGraph(pj.Family):
    def __init__(self, family):
        self.distribution, self.support = family.distribution, family.support
        self.parameters = family.parameters


def cells(family):
    """Values from the family, small and large, some of them missing."""
    rng = np.random.default_rng(0)
    unit = rng.uniform(0.5, 2, P) if family.support == "real" else np.ones(P)
    each = Observation(family, unit, LEVELS * (family.support == "ordinal"), [0, 1, 2, 0, 3])
    own, eta = rng.normal(0, 0.7, (P, each.n_parameters)), rng.normal(0.5, 2, (N, P))
    values = averaging.draw(each, eta + rng.normal(0, 0.5, eta.shape), own, rng)
    values[rng.random(values.shape) < 0.2] = np.nan
    return each, values, eta, rng.uniform(0.05, 0.3, eta.shape), own


def updated(each, values, eta, sd, own, damping):
    terms, offsets = np.array([~np.isnan(values) * 0.5] * 2), np.linspace(-1, 1, N)[:, None]
    block = SimpleNamespace(own=own, ceiling=None)
    found = pseudo.refresh(each, block, values, offsets, (eta - offsets, sd**2), terms, damping, 5)
    return *terms, found.eta, found.sd, found.remainder + each.fixed(values, own)


@pytest.mark.parametrize("name", NAMED)
def test_a_kernel_is_its_familys_pymc_density(name):
    each, values, eta, sd, own = cells(NAMED[name])
    graph, seen = replace(each, family=FromItsGraph(NAMED[name])), ~np.isnan(values)
    assert isinstance(graph.kernel, derived.DerivedKernel)
    ours, theirs = (x.log_density(values, eta[None], own)[0][seen] for x in (each, graph))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    for ours, theirs in zip(
        *(updated(x, values, eta, sd, own, 0.7) for x in (each, graph)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
    if each.n_parameters:
        for ours, theirs in zip(
            *(x.gradient(values, eta, sd, own) for x in (each, graph)), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "family",
    [*NAMED.values(), pytest.param(ZeroInflated(), marks=pytest.mark.slow)],
    ids=lambda x: x.name,
)
def test_compiling_changes_no_number(family, caplog):
    caplog.set_level("INFO", "pmjive")
    each, *given = cells(family)
    for damping in (0.0, 0.7, None):
        both = (updated(x, *given, damping) for x in (replace(each, compiled=True), each))
        for ours, theirs in zip(*both, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    assert "numba refused" not in caplog.text


def test_missing_cells_need_no_value_that_the_family_forbids(monkeypatch):
    """A proportion cannot be 0, and some spans of rows lack a feature, or the whole block."""

    class Proportion(pj.Family):
        parameters: ClassVar = {"nu": "positive"}

        def distribution(self, eta, nu):
            return pm.Beta.dist(mu=pm.math.invlogit(eta), nu=nu)

    each, values, *given = cells(Proportion())
    values = values.clip(0.01, 0.99)
    values[:10], values[10:20, 0] = np.nan, np.nan
    whole = *updated(each, values, *given, 0.7), *each.gradient(values, *given)
    monkeypatch.setattr("pmjive.model.observation._CACHED", 4 * P)
    spans = *updated(each, values, *given, 0.7), *each.gradient(values, *given)
    for ours, theirs in zip(spans, whole, strict=True):
        np.testing.assert_allclose(ours, theirs, equal_nan=False)


def test_only_a_long_fit_compiles(monkeypatch):
    used = []
    monkeypatch.setattr("pmjive.engine.cell_loop.update", lambda *x: used.append(1 / 0))
    data = pj.simulate(
        60, [10, 6], joint_rank=1, individual_ranks=0, family="poisson", random_seed=0
    )
    assert pj.ProJIVE(data.blocks, family="poisson").fit().converged
    monkeypatch.setattr("pmjive.model.observation._WORTH_COMPILING", 600)
    with pytest.raises(ZeroDivisionError):
        pj.ProJIVE(data.blocks, family="poisson").fit()


def test_a_shared_parameter_and_the_features_own_converge_together():
    """The t family's tails and scales trade off, so that separate steps crawl, then overshoot."""
    options = {"joint_rank": 1, "individual_ranks": 0, "family": {"a": "t"}}
    data = pj.simulate(400, {"a": 60, "b": 10}, **options, random_seed=0)
    assert pj.ProJIVE(data.blocks, **options).fit().n_iter < 30
