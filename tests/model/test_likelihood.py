import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from pmjive.backend import ops
from pmjive.backend.compat import interpret, interpreted
from pmjive.components.parameters import Parameters
from pmjive.data.reading.rows import Rows
from pmjive.data.statistics.held import Statistics
from pmjive.model.likelihood import log_likelihood, score
from tests import support


def problem(n, p, rank, missing):
    rng = np.random.default_rng(n + p)
    values = rng.standard_normal((n, p)) * rng.uniform(0.5, 3, p)
    if missing == "cells":
        values[rng.random((n, p)) < 0.2] = np.nan
    elif missing == "blocks":
        values[: n // 3, :4] = np.nan
    return values, Parameters(rng.standard_normal((p, rank)), rng.uniform(0.2, 2, p), rng.random(p))


CASES = [
    (n, p, rank, missing)
    for n, p, rank in [(200, 9, 3), (12, 40, 4), (30, 8, 0)]
    for missing in (None, "cells", "blocks")
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_low_rank_density_equals_the_dense_one(case):
    values, parameters = problem(*case)
    dense = support.dense_log_likelihoods(
        values, parameters.loadings, parameters.noise, parameters.mean
    )
    pointwise = score(parameters.flat(), Rows.of_subjects(values)).log_likelihood[0]
    np.testing.assert_allclose(pointwise, dense, rtol=1e-10)

    statistics = Statistics.of_subjects(values, [4, case[1] - 4], [False, False])
    total = log_likelihood(statistics.columns.from_features(parameters), statistics)
    assert total == pytest.approx(dense.sum(), rel=1e-10)


def test_conditional_of_the_scores_equals_the_dense_one():
    values, parameters = problem(30, 9, 3, "cells")
    rows = Rows.of_subjects(values)
    found = score(parameters.flat(), rows)
    for i, row in enumerate(values - parameters.mean):
        (mean, sd), _ = support.dense_conditional(row, parameters.loadings, parameters.noise)
        np.testing.assert_allclose(found.mean[0, i], mean, atol=1e-10)
        np.testing.assert_allclose(np.linalg.norm(found.whitener[0, rows.pattern[i]], axis=0), sd)


def operation_graph(n_classes):
    rng = np.random.default_rng(n_classes)
    classes = rng.permutation(np.arange(60) % n_classes)
    rows = pt.tensor(shape=(60, 3))
    root = ops.whitener(ops.class_moments(rows, rows, classes, n_classes) + np.eye(3))
    cost = pt.sin(ops.class_product(rows, root, classes)).sum()
    return rows, [cost, pt.grad(cost, rows)], rng.standard_normal((60, 3))


@pytest.mark.parametrize("n_classes", [1, 3, 25, 60])
def test_gradients_of_the_operations_match_finite_differences(n_classes):
    rows, outputs, point = operation_graph(n_classes)
    function = interpret([rows], outputs)
    step = 1e-6 * np.random.default_rng(0).standard_normal(point.shape)
    difference = (function(point + step)[0] - function(point - step)[0]) / 2
    assert (function(point)[1] * step).sum() == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("n_classes", [1, 25])
def test_our_linker_agrees_with_pytensor_running_its_own_operations(n_classes):
    rows, outputs, point = operation_graph(n_classes)
    with interpreted():
        stock = pytensor.function([rows], outputs, mode=Mode("py", "o3").excluding("BlasOpt"))
    used = {type(node.op) for node in stock.maker.fgraph.apply_nodes}
    assert not used & {ops.Whitener, ops.ClassProduct, ops.ClassMoments}
    for simplify in (False, True):
        ours = interpret([rows], outputs, simplify=simplify)(point)
        for found, expected in zip(ours, stock(point), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("n_matrices", [1, 50])
def test_a_matrix_that_is_not_positive_definite_gives_nan(n_matrices):
    matrices = pt.dtensor3()
    (root,) = interpret([matrices], [ops.whitener(matrices)])(
        -np.tile(np.eye(2), (n_matrices, 1, 1))
    )
    assert np.isnan(root[:, 0, 0]).all()
