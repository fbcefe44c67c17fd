"""Independent tasks: through joblib, with progress; or on threads."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from pmjive.support.progress import progress

T = TypeVar("T")

_COUNTING = threading.Lock()
_limit = ExitStack()
_inside = 0


def each(
    function: Callable[[Any], T],
    items: Sequence[Any],
    n_jobs: int | None,
    progressbar: bool | None = False,
    description: str = "",
) -> Iterator[T]:
    """Yield `function` of each item, in order. ``n_jobs=None`` follows `joblib.parallel_config`."""
    backend, _ = joblib.parallel.get_active_backend()
    streams = getattr(backend, "supports_return_generator", False)
    pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    # Dask's back end cannot hand over results one by one, so it gets them in rounds.
    size = max(len(items) if streams else 8 * joblib.effective_n_jobs(n_jobs), 1)
    with progress(description, progressbar, len(items)) as advance:
        for start in range(0, len(items), size):
            for result in pool(joblib.delayed(function)(x) for x in items[start : start + size]):
                advance()
                yield result


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Yield `function` of each item, in order, on the threads that BLAS would otherwise use.

    NumPy releases Python's lock, so the work on cells runs in parallel, and not only products of
    matrices. Few items are in hand at once, so an interrupt waits for no more than those.
    """
    blas = _controller().select(user_api="blas").lib_controllers if len(items) > 1 else ()
    number = min((x.num_threads or 1 for x in blas), default=1)
    if number < 2:
        yield from map(function, items)
        return
    with _one_thread(), ThreadPoolExecutor(number) as pool:
        pending: deque[Future[T]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, function, item))
                if len(pending) > number:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def blas_threads(cells: int) -> AbstractContextManager[Any]:
    """Use one thread on small matrices, where more are several times slower."""
    return _one_thread() if cells < 2**21 else nullcontext()


@contextmanager
def _one_thread() -> Iterator[None]:
    """The limit is the process's, so the first thread to enter sets it and the last lifts it."""
    global _inside
    with _COUNTING:
        if not _inside:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _inside += 1
    try:
        yield
    finally:
        with _COUNTING:
            _inside -= 1
            if not _inside:
                _limit.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
