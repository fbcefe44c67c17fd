"""No argument is accepted and then ignored: each one, changed alone, changes the result.

A new argument fails `test_every_argument_is_tried` until it has a line here.
"""

import inspect
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pmjive as pj
from pmjive.backend.compat import group_of
from tests.combinations import cells
from tests.combinations.cells import Cell

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning"),
]

PLAIN, LEARNT = Cell(), Cell(ranks="learnt")
COUNTS, PEOPLE, OUTCOME = Cell(family="poisson"), Cell(visits="person"), Cell(outcome="number")
FULL = Cell(
    "time", site=True, covariates=True, predictors=True, outcome="survival", family="poisson"
)
LIMITS = ("lower_limits", "upper_limits")
ROW = np.arange(cells.ROWS)
#: These say how the work is run or shown, and other tests hold that they change no result.
OF_THE_RUN = {"progressbar", "n_jobs", "cores", "backend"}
LAPLACE = pj.Priors(loadings=lambda name, dims: pm.Laplace(name, 0, 0.2, dims=dims))

study = cache(cells.study)


@cache
def model(cell):
    return study(cell).model()


@cache
def fit(cell, method=None):
    return model(cell).fit(method)


@cache
def posterior():
    return model(PLAIN).sample(**cells.SHORT_RUN)


def of_fit(result):
    starts = getattr(result, "starts", None)
    sharing = getattr(result, "sharing", None)
    return [result.loadings, result.noise_variance, starts, sharing, result.blocks]


def made(cell, **changes):
    arguments = {"blocks": study(cell).blocks} | study(cell).design | study(cell).options | changes
    result = pj.ProJIVE(**arguments).fit()
    return [of_fit(result), getattr(result, "outcome_sources", None)]


def of_new_rows(method, **fixed):
    def call(cell, **changes):
        design = study(cell).design | {"person": "new " + study(cell).design["person"]}
        return getattr(fit(cell), method)(
            **{"blocks": study(cell).blocks} | design | fixed | changes
        )

    return call


def density_of(built):
    point = built.initial_point(random_seed=0)
    return [list(point), built.compile_logp()(point)]


def built(cell, **changes):
    with pm.Model() as whole:
        model(cell).build(**changes)
    return density_of(whole)


def exported(cell, **changes):
    data = posterior().to_arviz(**changes)
    return [group_of(data, name) for name in ("log_likelihood", "posterior_predictive")]


def checked(cell, **changes):
    check = fit(cell).predictive_check(**{"replicates": 40, "n_jobs": 1} | changes)
    return [check.table, check.replicates]


def validated(cell, **changes):
    report = pj.cross_validate(
        **{"model": model(cell), "folds": 2, "splits": 1, "n_jobs": 1} | changes
    )
    return [report.r2, report.components]


def other_blocks(cell):
    return study(cell).blocks | {"a": 0.9 * study(cell).blocks["a"].abs()}


NEW_ROWS = {
    "blocks": lambda cell: {"a": study(cell).blocks["a"].abs()},
    "covariates": lambda cell: study(cell).design["covariates"] + 5,
    "predictors": lambda cell: study(cell).design["predictors"].assign(arm="treated"),
    "exposure": {"b": 1.5},
    "person": ROW // 6,
    "time": 0.5 * (ROW % 3),
    "site": ["site1"] * cells.ROWS,
    "lower_limits": {"a": -0.5},
    "upper_limits": {"a": 0.5},
}
THIRD_BLOCK = {"c": pd.DataFrame(np.sin(np.outer(ROW, [1, 2, 3])), study(PLAIN).frames["a"].index)}
#: By function: how to call it, in which cells, and another value for each argument. A function in
#: a value's place makes it from the cell. A later entry for a function may add other cells.
CHANGES = [
    (
        pj.ProJIVE,
        made,
        [PLAIN, FULL],
        {
            "blocks": other_blocks,
            "joint_rank": 0,
            "individual_ranks": 0,
            "noise": lambda cell: {"a": "diagonal"} | ({"b": "isotropic"} if cell == PLAIN else {}),
            "scale": False,
            "family": lambda cell: {"a": "t", "b": cell.family},
            "covariates": pd.DataFrame({"x": np.sin(ROW)}, study(PLAIN).frames["a"].index),
            "predictors": pd.DataFrame({"u": np.cos(ROW // 3)}, study(PLAIN).frames["a"].index),
            "site": ROW // 3 % 2,
            "outcome": np.cos(ROW),
            "lower_limits": {"a": -0.5},
            "upper_limits": {"a": 1.5},
        },
    ),
    (pj.ProJIVE, made, [Cell(covariates=True)], {"smooth": "age"}),
    (pj.ProJIVE, made, [PLAIN, PEOPLE], {"person": ROW // 6}),
    (pj.ProJIVE, made, [PEOPLE, Cell("time")], {"time": 1.0 * (ROW % 3) ** 2}),
    (pj.ProJIVE, made, [COUNTS, FULL], {"exposure": {"b": 1 + ROW % 2 / 2}}),
    (pj.ProJIVE, made, [LEARNT, LEARNT._replace(visits="person")], {"max_rank": 1}),
    (
        pj.ProJIVE,
        lambda cell, **x: made(
            cell, blocks=study(cell).blocks | THIRD_BLOCK, individual_ranks=0, **x
        ),
        [PLAIN, OUTCOME],
        {"partial_ranks": {("a", "b"): 1}},
    ),
    (
        pj.ProJIVE.fit,
        lambda cell, **x: of_fit(model(cell).fit(**{"method": "em", "init": "random"} | x)),
        [PLAIN, Cell(predictors=True)],
        {
            "method": "map",
            "init": "ajive",
            "n_starts": 3,
            "tol": 1.0,
            "max_iter": 2,
            "accelerate": False,
            "random_seed": 1,
        },
    ),
    (
        pj.ProJIVE.fit,
        lambda cell, **x: of_fit(model(cell).fit("variational", **x)),
        [PLAIN, FULL],
        {"priors": LAPLACE},
    ),
    (
        pj.Fit.subject_log_likelihood,
        lambda cell, **x: fit(cell).subject_log_likelihood(
            study(cell).blocks, **study(cell).design | x
        ),
        [Cell(site=True)],
        {"site": NEW_ROWS["site"]},
    ),
    (
        pj.ProJIVE.fit,
        lambda cell, **x: of_fit(model(cell).fit("map", **x)),
        [PLAIN],
        {"priors": pj.Priors(), "tol": 1.0, "max_iter": 2},
    ),
    (
        pj.ProJIVE.fit,
        lambda cell, **x: of_fit(model(cell).fit("variational", **x)),
        [PLAIN, FULL],
        {"init": lambda cell: fit(cell, "variational"), "tol": 1e-7, "max_iter": 2, "sparse": True},
    ),
    (
        pj.ProJIVE.fit,
        lambda cell, **x: of_fit(model(cell).fit(**x)),
        [LEARNT, LEARNT._replace(visits="person")],
        {"random_seed": 1},
    ),
    (
        pj.ProJIVE.sample,
        lambda cell, **x: model(cell).sample(**cells.SHORT_RUN | x).loadings,
        [PLAIN, OUTCOME],
        {
            "draws": 9,
            "tune": 9,
            "chains": 2,
            "priors": LAPLACE,
            "init": lambda cell: model(cell).fit("variational", max_iter=2),
            "sampler": "gibbs",
            "target_accept": 0.6,
            "nuts_sampler": "pymc",
            "random_seed": 1,
        },
    ),
    (
        pj.ProJIVE.sample,
        lambda cell, **x: model(cell).sample(**cells.SHORT_RUN | x, sampler="gibbs").loadings,
        [PLAIN],
        {"priors": LAPLACE, "init": lambda cell: model(cell).fit("variational", max_iter=2)},
    ),
    (
        pj.Fit.sample,
        lambda cell, **x: fit(cell).sample(**cells.SHORT_RUN | x).loadings,
        [PLAIN, FULL],
        {"draws": 9, "tune": 9, "chains": 2, "thin": 2, "priors": LAPLACE, "random_seed": 1},
    ),
    (
        pj.Fit.covariance,
        lambda cell, **x: fit(cell).covariance(**{"a": "a", "b": "b"} | x),
        [PLAIN],
        {"a": "b", "b": "a", "features": {"a": ["a0"]}},
    ),
    (
        pj.ProJIVE.build,
        built,
        [PLAIN],
        {
            "latent": False,
            "scores": lambda cell: lambda name, dims: pm.Laplace(name, 0, 1, dims=dims),
        },
    ),
    (pj.ProJIVE.build, built, [PLAIN, PEOPLE], {"priors": LAPLACE, "custom_blocks": ["b"]}),
    (
        pj.ProJIVE.to_pymc,
        lambda cell, **x: density_of(model(cell).to_pymc(**x)),
        [PLAIN],
        {"latent": True, "priors": pj.Priors()},
    ),
    (pj.Fit.transform, of_new_rows("transform"), [FULL], NEW_ROWS),
    (
        pj.Fit.deviations,
        of_new_rows("deviations", given="features"),
        [FULL],
        NEW_ROWS | {"given": "covariates", "random_seed": 1},
    ),
    (pj.Fit.outliers, of_new_rows("outliers"), [FULL], NEW_ROWS),
    (pj.Fit.harmonize, of_new_rows("harmonize"), [FULL], NEW_ROWS | {"random_seed": 1}),
    (pj.Fit.predict, of_new_rows("predict", target="b"), [FULL], NEW_ROWS | {"target": "a"}),
    (
        pj.Fit.predict_outcome,
        of_new_rows("predict_outcome", times=[4]),
        [FULL],
        NEW_ROWS | {"times": [5]},
    ),
    (
        pj.Fit.forecast,
        lambda cell, **x: fit(cell).forecast(**{"times": 3} | x),
        [FULL],
        {"times": 4, "target": "a", "predictors": NEW_ROWS["predictors"]},
    ),
    (
        pj.Fit.subject_log_likelihood,
        lambda cell, **x: fit(cell).subject_log_likelihood(
            **{"blocks": study(cell).blocks} | study(cell).design | x
        ),
        [Cell(covariates=True, predictors=True)],
        {name: NEW_ROWS[name] for name in ("blocks", "covariates", "predictors", *LIMITS)},
    ),
    (
        pj.Fit.log_density,
        lambda cell, **x: fit(cell).log_density(**{"values": study(cell).frames} | x),
        [PLAIN],
        {"values": other_blocks} | {name: NEW_ROWS[name] for name in LIMITS},
    ),
    (pj.Fit.impute, lambda cell, **x: fit(cell).impute(**x), [PLAIN], {"statistic": "sd"}),
    (
        pj.Fit.bootstrap,
        lambda cell, **x: fit(cell).bootstrap(**{"replicates": 20, "n_jobs": 1} | x).loadings,
        [PLAIN, PEOPLE],
        {"probability": 0.5, "replicates": 21, "clusters": ROW // 6, "random_seed": 1},
    ),
    (
        pj.Fit.predictive_check,
        checked,
        [PLAIN, PEOPLE],
        {
            "replicates": 41,
            "statistics": {"largest": lambda blocks: blocks["b"].max(axis=None)},
            "keep_replicates": True,
            "random_seed": 1,
        },
    ),
    (
        pj.Fit.active_ranks,
        lambda cell, **x: fit(cell).active_ranks(**x),
        [PLAIN],
        {"threshold": 0.5},
    ),
    (
        pj.Posterior.to_arviz,
        exported,
        [PLAIN],
        {"predictive_draws": 2, "pointwise": "cell", "random_seed": 1},
    ),
    (
        pj.Posterior.intervals,
        lambda cell, **x: posterior().intervals(**x).loadings,
        [PLAIN],
        {"probability": 0.5},
    ),
    (
        pj.cross_validate,
        validated,
        [PLAIN, PEOPLE],
        {
            "model": lambda cell: study(cell).model(individual_ranks=0),
            "folds": 3,
            "clusters": ROW // 6,
            "splits": 2,
            "sparse": True,
            "random_seed": 1,
        },
    ),
    (pj.cross_validate, validated, [PLAIN], {"method": "variational"}),
]


def same(first, second):
    if isinstance(first, dict) and isinstance(second, dict):
        first, second = list(first.items()), list(second.items())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, xr.DataArray | xr.Dataset | pd.DataFrame):
        return first.equals(second)
    return type(first) is type(second) and np.array_equal(first, second)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(
    ("call", "cell", "changes"),
    [
        pytest.param(call, cell, changes, id=f"{function.__name__}-{cell}-{next(iter(changes))}")
        for function, call, where, changes in CHANGES
        for cell in where
    ],
)
def test_each_argument_changes_the_result(call, cell, changes):
    unchanged = call(cell)
    assert same(call(cell), unchanged), "Without a change the result must repeat."
    for name, value in changes.items():
        assert not same(
            call(cell, **{name: value(cell) if callable(value) else value}), unchanged
        ), name


def test_every_argument_is_tried():
    for function in {entry[0] for entry in CHANGES}:
        tried = {name for other, *_, changes in CHANGES if other is function for name in changes}
        assert tried == set(inspect.signature(function).parameters) - OF_THE_RUN - {"self"}, (
            function
        )


@pytest.mark.parametrize(
    ("method", "argument"),
    [
        ("variational", {"n_starts": 2}),
        ("variational", {"accelerate": False}),
        ("variational", {"init": "ajive"}),
        ("em", {"priors": pj.Priors()}),
        ("em", {"sparse": True}),
        ("map", {"accelerate": False}),
        ("map", {"init": "ajive", "n_starts": 2}),
    ],
    ids=str,
)
def test_an_argument_that_a_solver_has_no_use_for_is_refused(method, argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        model(PLAIN).fit(method, **argument)


def test_covariates_without_blocks_are_not_passed_over_in_silence():
    cell = Cell(covariates=True)
    with pytest.warns(pj.DataWarning, match="covariates go with blocks"):
        fit(cell).subject_log_likelihood(**study(cell).design)
