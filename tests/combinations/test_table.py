"""Every pair of choices, by every method of the result: finite and labelled, or refused at once.

A new argument joins `cells.FACTORS`, and a new method joins `uses`.
"""

import pickle
from functools import partial
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmjive as pj
from pmjive.backend.compat import group_of
from pmjive.data.reading.tables import dense
from tests.combinations import cells
from tests.interface import interface

TABLE = cells.table()
WORKING = [cell for cell in TABLE if not cell.refusal]

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings(
        "ignore:The aligned draws"
    ),  # eight draws are too few, and it says so
    pytest.mark.filterwarnings("ignore:.*too little"),  # one shared component cannot tell mix-ups
    pytest.mark.filterwarnings("ignore:harmonize returns 'b' unchanged"),  # a family of the user's
]


def test_the_table_meets_every_pair_of_choices():
    met = set().union(*(cell.pairs for cell in TABLE))
    for first, second in combinations(cells.FACTORS, 2):
        for a, b in product(cells.FACTORS[first], cells.FACTORS[second]):
            assert ((first, a), (second, b)) in met


@pytest.mark.parametrize("cell", [cell for cell in TABLE if cell.refusal], ids=str)
def test_a_refusal_comes_before_any_work_and_says_what_to_call(cell, monkeypatch):
    study = cells.study(cell._replace(ranks="learnt"))
    for solver in ("pmjive.front.problem.solve", "pmjive.solvers.search.maximise"):
        monkeypatch.setattr(solver, lambda *_: pytest.fail("A solver ran before the refusal."))
    with pytest.raises(ValueError, match=cell.refusal):
        cells.solved(cell, study.model())


def uses(cell, study, result, path):
    """By name: a call, and the words of its refusal in this cell or else None."""
    design, sampled = study.design, cell.solver in ("nuts", "gibbs")
    variational = cell.solver in ("variational", "sparse", "stated")
    times = [3.0, 5.0] if cell.outcome == "survival" else None

    def unless(works, words):
        return None if works else words

    def attribute(name, refusal=None):
        return {name: (partial(getattr, result, name), refusal)}

    def saved():
        result.save(path)
        return pj.load(path).predict(study.blocks, "b", **design)

    found = {
        "transform": (lambda: result.transform(study.blocks, **design), None),
        "predict": (lambda: result.predict(study.blocks, "b", **design), None),
        "predict_outcome": (
            lambda: result.predict_outcome(study.blocks, times, **design),
            unless(cell.outcome, "give ProJIVE that"),
        ),
        "forecast": (
            lambda: result.forecast([3.0], "b"),
            unless(cell.visits == "time", "give ProJIVE that"),
        ),
        "reconstruct": (lambda: result.reconstruct("b"), None),
        "log_density": (lambda: result.log_density({"b": study.frames["b"]}), None),
        "subject_log_likelihood": (
            result.subject_log_likelihood,
            unless(cell.closed_form, "Use log_density"),
        ),
        "impute": (result.impute, None),
        "deviations": (lambda: _seen(result.deviations(given="features"), study), None),
        "outliers": (lambda: result.outliers().isel(driver=0).drop_vars("mismatch_z"), None),
        "harmonize": (
            lambda: _seen(result.harmonize(), study),
            unless(cell.site, "give ProJIVE that"),
        ),
        "find_mixups": (lambda: pj.find_mixups(result)["probability"].to_numpy(), None),
        "predictive_check": (lambda: result.predictive_check(replicates=40, n_jobs=1).table, None),
        "covariance": (lambda: result.covariance("a", "b"), None),
        "active_ranks": (result.active_ranks, None),
        "summary": (lambda: str(result.summary()), None),
        "to_arviz": (lambda: group_of(result.to_arviz(), "posterior"), None),
        "save": (saved, None),
    }
    found |= attribute("variance_by_level", unless(cell.visits != "rows", "give ProJIVE that"))
    found |= attribute("outcome_sources", unless(cell.outcome, "give ProJIVE that"))
    for name in ("effects", "feature_effects"):
        found |= attribute(name, unless(cell.predictors, "give ProJIVE that"))
    if sampled:
        found["intervals"] = lambda: vars(result.intervals()), None
    else:
        penalised = cell.solver in ("penalised", "stated")
        found["sample"] = lambda: result.sample(**cells.SHORT_RUN).covariance("b", "b"), None
        found["decompose"] = lambda: result.decompose("a")[["joint", "individual"]], None
        found["rotate"] = (
            lambda: result.rotate("principal").scores,
            "Rotate a maximum-likelihood"
            if penalised
            else unless(cell.solver != "sparse", "rotate a dense"),
        )
        found["bootstrap"] = (
            lambda: vars(result.bootstrap(replicates=20, n_jobs=1)),
            unless(not penalised, r"use sample\("),
        )
        found["identifiability"] = lambda: str(result.identifiability), None
        found["starts"] = lambda: result.starts["log_likelihood"], None
        found |= attribute("log_likelihood", unless(cell.closed_form, "use elbo"))
        for name in ("aic", "bic", "n_parameters"):
            found |= attribute(name, unless(not variational, "Compare elbo"))
    if variational:
        found["sharing"] = lambda: result.sharing[["correlation", "p", "q"]], None
        found["priors"] = lambda: repr(result.priors), None
    # What is left takes no arguments, and is never refused.
    prefix = f"{type(result).__name__}."
    for name in (x.removeprefix(prefix) for x in interface() if x.startswith(prefix)):
        found = attribute(name) | found
    return found


def _seen(by_block, study):
    """The numbers where the study has cells, which are all the numbers that there are."""
    arrays = {name: np.asarray(dense(x), dtype=float) for name, x in by_block.items()}
    for name, frame in study.frames.items():
        assert (np.isnan(arrays[name]) == frame.isna()).all(axis=None)
    return {name: np.nan_to_num(x, posinf=np.nan) for name, x in arrays.items()}


def check(value, cell, study, name):
    """Every number is finite, and every label of a subject or a feature is the user's."""
    assert not callable(value), f"{name} is a method that the table does not call."
    if isinstance(value, xr.Dataset):
        value = dict(value.data_vars)
    if isinstance(value, dict):
        for key, part in value.items():
            check(part, cell, study, f"{name}[{key}]")
        return
    if isinstance(value, pd.DataFrame):
        if len(value) == cells.ROWS:
            value = xr.DataArray(value, dims=["subject", "feature"])
        else:
            value = value.select_dtypes("number").to_numpy()
    if isinstance(value, xr.DataArray):
        if "subject" in value.dims:
            assert value["subject"].values.tolist() == study.frames["a"].index.tolist(), name
        if "feature" in value.dims:
            columns = [frame.columns.tolist() for frame in study.frames.values()]
            assert value["feature"].values.tolist() in columns, name
        value = value.values
    if isinstance(value, str):
        assert "nan" not in value.split(), name
    elif np.asarray(value).dtype.kind == "f":
        assert np.isfinite(value).all(), name


def marked(cell):
    """The first cell is quick. Solvers that need least of PyMC are left to one stack."""
    if cell == WORKING[0]:
        return cell
    marks = [pytest.mark.slow]
    if cell.solver in ("variational", "sparse", "em"):
        marks.append(pytest.mark.one_stack)
    return pytest.param(cell, marks=marks)


@pytest.mark.parametrize("cell", [marked(cell) for cell in WORKING], ids=str)
def test_every_method_gives_finite_labelled_numbers_or_says_what_to_call(
    cell, tmp_path, monkeypatch
):
    # Three resamples meet all the code that twenty would.
    monkeypatch.setattr("pmjive.results.fit.each", lambda task, seeds, *_: map(task, seeds[:3]))
    study = cells.study(cell)
    model = study.model()
    result = cells.solved(cell, model)
    assert result.joint_rank >= 1
    answers = {}
    for name, (call, refusal) in uses(cell, study, result, tmp_path / "result.nc").items():
        if refusal:
            with pytest.raises(ValueError, match=refusal):
                call()
        else:
            answers[name] = call()
            check(answers[name], cell, study, name)
    xr.testing.assert_allclose(answers["save"], answers["predict"])
    restored = pickle.loads(pickle.dumps(result))
    xr.testing.assert_identical(restored.scores, result.scores)
    if cell.predictors:
        xr.testing.assert_identical(restored.effects, result.effects)
    marker = study.frames["a"].iloc[:, 0].rename("marker")
    check(pj.associate(result, marker)[["r2", "p"]], cell, study, "associate")
    check(pj.top_loadings(result, "joint_1")["loading"].to_numpy(), cell, study, "top_loadings")
    if cell.solver not in ("nuts", "gibbs", "penalised", "stated"):
        solver = {"sparse": True} if cell.solver == "sparse" else {"method": cell.solver}
        report = pj.cross_validate(model, 2, splits=1, n_jobs=1, **solver)
        figures = {name: getattr(report, name) for name in ("r2", "r2_se", "scores", "outcome")}
        check(figures | {"predictions": report.predictions}, cell, study, "cross_validate")
