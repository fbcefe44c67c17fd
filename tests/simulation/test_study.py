"""A small slice of the simulation study."""

import pandas as pd
import pytest

from tests.benchmarks import study, study_report

SLICE = [("gaussian", 1, 20, 0.5, 0.1), ("mixture", 3, 20, 0.5, 0.5), ("feng", 1, 1000, 0.5, 0.5)]


@pytest.mark.slow
def test_a_slice_matches_the_paper_and_resumes_after_an_interruption(tmp_path, monkeypatch):
    table = study.run(tmp_path, SLICE, replicates=4)
    assert table["converged"].all()
    assert table["shortfall"].max() < 0.01
    joint = study_report.means(table).xs("joint_scores", level="quantity").dropna()
    assert len(joint) == 2
    assert (joint["pmjive"] <= joint["ProJIVE (published)"] + 0.02).all()
    assert (joint["floor"] <= joint["pmjive"]).all()
    assert "comparable cells | 13" in study_report.write(table, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 3

    log, ran = tmp_path / "replicates.jsonl", []
    log.write_bytes(log.read_bytes()[:-50])
    run_one = study.run_one
    monkeypatch.setattr(study, "run_one", lambda task: ran.append(task) or run_one(task))
    pd.testing.assert_frame_equal(study.run(tmp_path, SLICE, replicates=4), table)
    assert ran == [(SLICE[-1], 3)]
