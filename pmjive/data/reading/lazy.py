"""Passes over blocks that are Dask arrays. Dask is imported only when there is one."""

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from pmjive.data.reading.tables import dense, is_lazy
from pmjive.support.progress import within_a_step
from pmjive.support.types import Array

T = TypeVar("T")

#: Takes a chunk's values (a private copy), its design and the position of its first subject.
Task = Callable[[Array, Array, int], T]

PASS = "Pass over the data"
_FAN_IN = 4
_CELLS = 2**20
_MOST_CELLS = 2**23


def join(
    matrices: Sequence[Any],
    positions: Sequence[Array | None],
    n_subjects: int,
    widths: Sequence[int],
    rows: int,
) -> list[Any]:
    """The blocks as Dask arrays whose chunks hold the same subjects and all of their features."""
    import dask.array as da

    # Splitting the stored chunks would read each no less often, and hold it for longer.
    stored = [x.chunksize[0] for x in matrices if getattr(x, "numblocks", (0, 0))[1] == 1]
    chunks = (max(rows, min(min(stored, default=0), _MOST_CELLS // sum(widths))), -1)
    blocks = []
    for matrix, position, width in zip(matrices, positions, widths, strict=True):
        if matrix is None:
            block = da.full((n_subjects, width), np.nan, chunks=chunks)
        elif isinstance(matrix, da.Array):
            block = matrix
        else:
            matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else matrix
            block = da.from_array(matrix, chunks=chunks, name=False, asarray=False)
        if position is not None:
            block = block.map_blocks(_dense, meta=np.empty((0, 0)))[np.maximum(position, 0)]
            has = da.from_array(position[:, None] >= 0, chunks=(block.chunks[0], 1))
            block = da.where(has, block, np.nan)
        blocks.append(block.rechunk(chunks))
    return blocks


def total(blocks: Sequence[Any], design: Array, task: Task[T], add: Callable[[T, T], T]) -> T:
    """Add up `task` over the chunks, in order, as a tree."""
    import dask

    parts = [part for part, _ in _tasks(blocks, design, task)]
    chunks = parts
    combine = dask.delayed(partial(reduce, add), name="pmjive-add")
    while len(parts) > 1:
        parts = [combine(parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    with within_a_step(PASS, len(chunks)) as advance:
        result: T = _computed(parts[0], chunks, advance)
    return result


def over_rows(matrix: Any, function: Callable[[Array, int], T]) -> list[T]:
    """`function` of each chunk of one block, lazy or not, and of its first row's position."""
    (n, p) = matrix.shape
    rows = _CELLS // matrix.shape[1] + 1
    if not is_lazy(matrix):
        return [function(_dense(matrix[i : i + rows]), i) for i in range(0, n, rows)]
    blocks = join([matrix], [None], n, [p], rows)
    return total(blocks, np.empty((n, 0)), lambda x, _, start: [function(x, start)], operator.add)


def _computed(result: Any, chunks: Sequence[Any], advance: Callable[[], Any]) -> Any:
    """Compute `result`, and `advance` whenever one of its `chunks` is done."""
    import dask
    from dask.callbacks import Callback

    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "futures"):
        keys = {x.key for x in chunks}
        counter = Callback(posttask=lambda key, *_: advance() if key in keys else None)
        return result.compute(callbacks=[*Callback.active, counter._callback])
    from distributed import as_completed

    # A marker is done when its chunk is, without keeping the chunk's result on a worker.
    markers = [dask.delayed(callable)(x) for x in chunks]
    with warnings.catch_warnings():  # it holds a few numbers for each subject, as it must
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)
        future, *done = client.compute([result, *markers])
    try:
        for finished in as_completed(done):
            if finished.status == "error":
                break
            advance()
        return future.result()
    finally:
        client.cancel([future, *done])


def map_rows(blocks: Sequence[Any], design: Array, task: Task[Array], width: int) -> Any:
    """A lazy array of `task`'s rows."""
    import dask.array as da

    parts = _tasks(blocks, design, task)
    return da.concatenate([da.from_delayed(part, (n, width), dtype=float) for part, n in parts])


def _tasks(blocks: Sequence[Any], design: Array, task: Task[Any]) -> list[tuple[Any, int]]:
    import dask

    shared = dask.delayed(task, traverse=False, pure=False)  # sent once, not with every chunk
    run = dask.delayed(_run, pure=False)
    pieces = [block.to_delayed()[:, 0] for block in blocks]
    lengths = blocks[0].chunks[0]
    starts = np.cumsum([0, *lengths]).tolist()
    return [
        (run(shared, [each[i] for each in pieces], design[start : start + n], start), n)
        for i, (start, n) in enumerate(zip(starts, lengths, strict=False))
    ]


def _run(task: Task[T], pieces: Sequence[Any], design: Array, start: int) -> T:
    return task(np.concatenate(list(map(dense, pieces)), axis=1, dtype=float), design, start)


def _dense(piece: Any) -> Array:
    return np.asarray(dense(piece), dtype=float)
