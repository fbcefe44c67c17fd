"""One synthetic study for each kind of outcome: 200 subjects to fit, and 1,500 new ones."""

from functools import cache
from types import SimpleNamespace

import pytest

import pmjive as pj


@cache
def _study(kind):
    ranks = {"joint_rank": 1, "individual_ranks": 1}
    data = pj.simulate(1700, {"a": 12, "b": 10}, **ranks, outcome=kind, random_seed=0)
    old, new = (
        {b: x[rows] for b, x in data.blocks.items()} for rows in (slice(200), slice(200, None))
    )
    model = pj.ProJIVE(old, outcome=data.outcome)
    return SimpleNamespace(data=data, old=old, new=new, model=model, fit=model.fit())


@cache
def _report(kind):
    return pj.cross_validate(_study(kind).model, 3, splits=1, n_jobs=1)


@pytest.fixture(scope="session")
def study_of():
    return _study


@pytest.fixture(scope="session")
def report_of():
    return _report
