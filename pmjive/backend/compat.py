"""Every difference between the PyMC 5 stack (ArviZ 0.x) and the PyMC 6 stack (ArviZ 1.x)."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import xarray as xr

from pmjive.support.types import Array, Tensor

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor on the first import of each day.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az
    import pymc as pm
    import pytensor
    from pymc.logprob.utils import (
        local_check_parameter_to_ninf_switch,
        local_remove_check_parameter,
    )
    from pytensor.compile.mode import Mode
    from pytensor.compile.sharedvalue import SharedVariable
    from pytensor.graph import FunctionGraph, graph_inputs, graph_replace
    from pytensor.graph.op import Op
    from pytensor.graph.rewriting.basic import in2out
    from pytensor.graph.rewriting.db import RewriteDatabaseQuery

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


def uncompiled_mode(linker: Any) -> Any:
    """A full rewrite of a graph would cost more than most fits take."""
    return Mode(linker=linker, optimizer=RewriteDatabaseQuery(include=["minimum_compile", "merge"]))


def fastest_mode() -> Any:
    """Our own linker if the private interfaces that it uses still work, or else PyTensor's."""
    try:
        from pmjive.backend.linker import NumPyLinker

        mode = uncompiled_mode(NumPyLinker())
        x = pytensor.tensor.dmatrix()
        with pytensor.config.change_flags(cxx=""):
            probe = pytensor.function([x], [(x.T @ x)[1:].sum() + x.shape[0]], mode=mode).vm.jit_fn
        if probe(np.ones((3, 2))) == [9]:
            return mode
    except Exception:  # whatever has moved
        logging.getLogger("pmjive").info("Using PyTensor's Python linker, which is slower.")
    return uncompiled_mode("py")


#: Evaluates a graph node by node with NumPy.
INTERPRETED = fastest_mode()

# PyTensor's flags are global, and PyMC and PyTensor change and restore them as they build graphs.
# Two threads that did so at once would restore each other's, so they take turns.
_BUILDING = threading.RLock()

# PyMC adds this rewrite only to the functions that it compiles itself.
_IMPOSSIBLE_IS_MINUS_INFINITY = in2out(local_check_parameter_to_ninf_switch)

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def interpreted() -> Iterator[None]:
    """Build and run graphs in double precision and without a compiler, one thread at a time.

    This covers the functions that PyMC builds. Whatever a pass over Dask arrays needs must have
    been built before the pass, since its threads would wait here for ever.
    """
    with _BUILDING, pytensor.config.change_flags(mode=INTERPRETED, cxx="", floatX="float64"):
        yield


def built_once(build: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that builds a graph's function, so that it runs once in a process."""
    once = cache(interpreted()(build))
    return cast(Callable[P, T], once)


def interpret(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], *, simplify: bool = False
) -> Callable[..., list[Array]]:
    """Turn a graph into a function without compiling it. Inputs must have the exact dtypes.

    The function keeps no state, so threads can share it. `simplify` spends about a second on
    rewrites that can halve the time of a call.
    """
    mode = INTERPRETED.including("canonicalize", "ShapeOpt") if simplify else INTERPRETED
    with interpreted():
        function = pytensor.function(
            list(inputs), frozen(outputs), mode=mode, on_unused_input="ignore"
        )
    bare = getattr(function.vm, "jit_fn", None)
    if bare is not None:
        return cast(Callable[..., list[Array]], bare)
    turn = threading.Lock()  # PyTensor's own functions keep their storage between calls

    def in_turn(*values: Array) -> Any:
        with turn:
            return function(*values)

    return in_turn


def compiled(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., list[Array]]:
    """Compile a graph with numba, which takes a minute or more. Inputs must have known shapes."""
    with _BUILDING, warnings.catch_warnings():
        # PyTensor 2 looks for a BLAS to link C code with, which numba does not need.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        warnings.filterwarnings("ignore", r"(?s).*is faster on contiguous arrays")
        warnings.filterwarnings("ignore", r"(?s).*Cannot cache compiled function")
        warnings.filterwarnings("ignore", "Loop fusion failed", UserWarning)
        function: Callable[..., list[Array]] = pytensor.function(
            list(inputs), frozen(outputs), mode="NUMBA", trust_input=True
        )
        function(*(np.zeros(x.type.shape) for x in inputs))  # numba waits for the first call
    return function


def compiled_for_threads(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Callable[..., list[Array]] | None:
    """Compile a small graph with numba, to run without Python's lock; None if numba cannot."""
    import numba

    try:
        with _BUILDING, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            function = pytensor.function(
                list(inputs), frozen(outputs), mode="NUMBA", on_unused_input="ignore"
            )
            inner = function.vm.jit_fn
            unlocked = numba.njit(lambda values: inner(*values), nogil=True)
            arrays = [numba.types.Array(numba.float64, x.ndim, "C") for x in inputs]
            unlocked.compile((numba.types.Tuple(arrays),))
    except Exception as error:  # an operation of the user's own, for instance
        logging.getLogger("pmjive").info("Interpreting a graph that numba refused: %s", error)
        return None
    return lambda *values: list(unlocked(tuple(np.require(x, float, ["C", "W"]) for x in values)))


def never_raising(log_density: Tensor) -> Tensor:
    """The same density, but minus infinity where a distribution gets an invalid parameter."""
    graph = FunctionGraph(outputs=[log_density], copy_inputs=False)
    _IMPOSSIBLE_IS_MINUS_INFINITY.rewrite(graph)
    (checked,) = graph.outputs
    return pytensor.tensor.switch(pytensor.tensor.isnan(checked), -np.inf, checked)


def unchecked(log_density: Tensor) -> Tensor:
    """The same density without its checks, for parameters that are known to be valid."""
    graph = FunctionGraph(outputs=[log_density], copy_inputs=False)
    in2out(local_remove_check_parameter).rewrite(graph)
    return graph.outputs[0]


def frozen(outputs: Sequence[Tensor]) -> list[Tensor]:
    """The same graph with each shared variable, such as a dimension's length, as a constant."""
    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    constants = {x: x.type.make_constant(x.get_value()) for x in shared}
    return list(graph_replace(outputs, constants) if shared else outputs)


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 knows as `L_op`."""

    if not PYMC_6:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
            return self.pullback(inputs, outputs, cotangents)


def find_map(
    model: Any,
    start: Mapping[str, Array],
    callback: Callable[..., None],
    options: Mapping[str, Any],
) -> tuple[dict[str, Array], Array]:
    """Run `pm.find_MAP` with L-BFGS-B, quietly. Returns the variables and the gradient at its end.

    The caller judges convergence, since the two stacks report it differently or not at all.
    """
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    common = {"model": model, "progressbar": False, "callback": callback}
    if not PYMC_6:
        # SciPy checks `maxfun` between iterations; PyMC's own limit would discard the result.
        point, raw = pm.find_MAP(
            start=start, maxeval=2 * options["maxfun"], options=options, return_raw=True, **common
        )
        if raw is None:  # PyMC swallowed it
            raise KeyboardInterrupt
        return {name: point[name] for name in names}, raw.jac
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The optimizer did not converge", UserWarning)
        result = pm.find_MAP(
            initvals=start,
            jitter=False,
            random_seed=0,
            return_inferencedata=True,
            **common,
            **options,
        )
    if "jac" not in result["optimizer_result"]:  # PyMC turns an exception into a result
        raise RuntimeError(f"find_MAP failed: {result['optimizer_result']['message'].item()}")
    point = {name: result["posterior"][name].values[0, 0] for name in names}
    return point, result["optimizer_result"]["jac"].values


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Wrap datasets in the container that the installed ArviZ accepts."""
    return xr.DataTree.from_dict(dict(groups)) if PYMC_6 else az.InferenceData(**groups)


def group_of(data: Any, name: str) -> xr.Dataset:
    """Read one group of an `InferenceData` or a `DataTree`; empty where it is absent."""
    if isinstance(data, xr.DataTree):
        return data.children[name].to_dataset() if name in data.children else xr.Dataset()
    group = getattr(data, name, None)
    return group if isinstance(group, xr.Dataset) else xr.Dataset()
