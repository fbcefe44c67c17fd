from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph

from pmjive.backend import compat, linker
from pmjive.data.reading.rows import Rows
from pmjive.model.likelihood import Layout, condition, subject_terms
from tests import support


def test_our_linker_gives_what_pytensors_own_does(holey, holey_fit):
    rows = Rows.of_subjects(support.preprocessed(holey.blocks))
    loadings, noise = support.stacked(holey_fit)
    w, d, layout = pt.dmatrix(), pt.dvector(), Layout(*map(pt.as_tensor, Layout.of(rows)))
    values = pt.as_tensor(rows.values)
    density = subject_terms(condition(w, d, values, layout), d, values, layout)[0]
    moved = pt.concatenate(pt.split(w.T[::-1], [2, 3], n_splits=2)[::-1]).reshape((-1,))
    outputs = [density, *pt.grad(density.sum(), [w, d]), pt.where(moved > 0, pt.exp(moved), 1)]
    given = np.column_stack([noise, loadings]), noise
    expected = pytensor.function([w, d], outputs, mode=compat.uncompiled_mode("py"))(*given)
    for a, b in zip(compat.interpret([w, d], outputs)(*given), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


@pytest.mark.parametrize("moved", ["_plan", "_moving"])
def test_pytensors_linker_takes_over_if_its_interfaces_move(monkeypatch, moved):
    assert isinstance(compat.fastest_mode().linker, linker.NumPyLinker)
    monkeypatch.setattr(linker, moved, None)
    mode = compat.fastest_mode()
    assert not isinstance(mode.linker, linker.NumPyLinker)
    monkeypatch.setattr(compat, "INTERPRETED", mode)
    x = pt.dvector()
    np.testing.assert_array_equal(compat.interpret([x], [x[1:] * 2])(np.arange(3.0))[0], [2, 4])


def test_a_graph_inside_an_operation_is_neither_compiled_nor_shared_between_threads(monkeypatch):
    x, y = pt.dvectors(2)
    inner = OpFromGraph([x], [pt.exp(x).cumsum(), x[::-1]])
    function = compat.interpret([y], inner(2 * y))
    monkeypatch.setattr(OpFromGraph, "perform", None)
    values = np.random.default_rng(0).normal(size=(50, 1000))
    with ThreadPoolExecutor(4) as pool:
        found = np.array(list(pool.map(function, values)))
    np.testing.assert_allclose(found[:, 0], np.exp(2 * values).cumsum(axis=1))
    np.testing.assert_array_equal(found[:, 1], 2 * values[:, ::-1])


def test_the_product_of_a_shape_is_its_size():
    x = pt.dmatrix()
    assert compat.interpret([x], [x.shape.prod()])(np.ones((2, 3)))[0].tolist() == 6
