"""Small fits on every path give what they gave when they were recorded.

The figures do not depend on how components are rotated, and are in units of the features' spread.
A rewrite may stop its iterations elsewhere, so each tolerance allows for the distance to the
same fit at a far tighter `tol`, which a test here measures. After a deliberate change to the model,
record them again with ``python -m tests.combinations.test_recorded``.
"""

import json

import numpy as np
import pytest

from tests import support
from tests.combinations import cells
from tests.combinations.cells import Cell

RECORD = support.ROOT / "tests" / "fixtures" / "recorded.json"
CELLS = [
    Cell(solver="em"),
    Cell(solver="map", covariates=True),
    Cell(solver="em", container="dask"),
    Cell(solver="penalised", container="sparse"),
    Cell(),
    Cell(ranks="learnt", covariates=True),
    Cell(solver="sparse"),
    Cell(container="dask", outcome="number"),
    Cell(family="t", outcome="classes"),
    Cell(family="bernoulli", container="sparse", outcome="ordered"),
    Cell(family="poisson", container="dask", covariates=True),
    Cell(family="negativebinomial", outcome="survival"),
    Cell(family="ordinal", ranks="learnt"),
    Cell(family="own"),
    Cell(site=True),
    Cell(site=True, covariates=True, family="poisson", outcome="classes"),
    Cell("person"),
    Cell("person", family="bernoulli", outcome="number"),
    Cell("time", ranks="learnt"),
    Cell("time", solver="sparse", covariates=True),
    Cell("time", site=True, covariates=True, outcome="survival"),
    Cell("time", site=True, family="ordinal", outcome="ordered"),
]
#: The maximum of a likelihood is one point, and a bound's is flat. The objective is in log units.
TOLERANCE = {"exact": 1e-3, "variational": 0.05}
OBJECTIVE_TOLERANCE = {"exact": 1e-4, "variational": 1.0}


def figures(cell, **options):
    study = cells.study(cell)
    fit = cells.solved(cell, study.model(), **options)
    loadings, noise = support.stacked(fit)
    standard = loadings / np.sqrt(np.square(loadings).sum(axis=1) + noise)[:, None]
    spread = {name: frame.std().to_numpy() for name, frame in study.frames.items()}
    new = study.design | (
        {"person": "new " + study.design["person"]} if cell.visits != "rows" else {}
    )
    found = {
        "objective": getattr(fit, "elbo", None) or fit.log_likelihood,
        "ranks": [fit.joint_rank, *fit.individual_ranks.values()],
        "correlations": (standard @ standard.T)[np.triu_indices(len(noise))],
        "reconstruct": fit.reconstruct("a").to_dataarray()[:, :3] / spread["a"],
        "predict": fit.predict(study.blocks, "b", **new).to_dataarray()[:, :3] / spread["b"],
    }
    if cell.visits != "rows":  # three visits hardly tell a stable level from slow change
        found["one visit's share"] = fit.variance_by_level.sel(level="visit")
    if cell.visits == "time":
        found["forecast"] = fit.forecast(3, "a").to_dataarray()[:, :2] / spread["a"]
    if cell.site:
        elsewhere = new | {"site": "other " + new["site"]}
        predicted = fit.predict(study.blocks, "b", **elsewhere)
        found["new site"] = predicted.to_dataarray()[:, :3] / spread["b"]
    if cell.outcome:
        times = [4.0] if cell.outcome == "survival" else None
        predicted = fit.predict_outcome(study.blocks, times, **new)
        found |= {name: x[:6] for name, x in predicted.items() if name != "risk"}
    return {name: np.ravel(x).round(6).tolist() for name, x in found.items()}


def assert_close(cell, found, expected):
    kind = "variational" if cell.solver in ("variational", "sparse") else "exact"
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        tolerance = (OBJECTIVE_TOLERANCE if name == "objective" else TOLERANCE)[kind]
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_a_fit_gives_what_was_recorded(cell):
    assert_close(cell, figures(cell), json.loads(RECORD.read_text())[str(cell)])


@pytest.mark.slow
@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_a_solver_that_went_on_for_longer_would_pass_too(cell):
    tight = 1e-4 if cell.solver in ("variational", "sparse") else 1e-9
    assert_close(cell, figures(cell, tol=tight), json.loads(RECORD.read_text())[str(cell)])


if __name__ == "__main__":
    lines = [f"{json.dumps(str(cell))}: {json.dumps(figures(cell))}" for cell in CELLS]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
