"""One small synthetic study, with visits and sites, that these tests share."""

import pytest

import pmjive as pj


@pytest.fixture(scope="session")
def study():
    return pj.simulate(
        60, {"a": 8, "b": 10}, joint_rank=1, individual_ranks=1, visits=3, sites=4, random_seed=0
    )


@pytest.fixture(scope="session")
def study_model(study):
    return pj.ProJIVE(study.blocks, **study.design)


@pytest.fixture(scope="session")
def study_fit(study_model):
    return study_model.fit()
