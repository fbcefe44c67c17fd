"""Scores and predictions for subjects, under one set of parameters or averaged over draws."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.reading.rows import Rows
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.model.likelihood import Scored, score
from pmjive.support.types import Array

_BATCH_CELLS = 2**21


def score_subjects(
    parameters: Parameters, preprocessing: Preprocessing, cohort: Cohort
) -> tuple[Any, Any, Any]:
    """The scores' mean and standard deviation, and the log-likelihood, of each subject."""
    rank = parameters.loadings.shape[-1]
    table = cohort.map(partial(_score_chunk, parameters, preprocessing), 2 * rank + 1)
    return table[:, :rank], table[:, rank:-1], table[:, -1]


def predict_block(
    parameters: Parameters, preprocessing: Preprocessing, cohort: Cohort, block: int
) -> tuple[Any, Any]:
    """A block's conditional mean and standard deviation, noise included, in the user's units."""
    width = len(preprocessing.all_features[block])
    table = cohort.map(partial(_predict_chunk, parameters, preprocessing, block), 2 * width)
    return table[:, :width], table[:, width:]


def fill_holes(parameters: Parameters, preprocessing: Preprocessing, cohort: Cohort) -> Array:
    """All features in the user's units, with each missing cell at its conditional mean."""
    cohort.require_memory(3, "impute")
    return np.asarray(cohort.map(partial(_fill_chunk, parameters, preprocessing), cohort.shape[1]))


def batches(
    parameters: Parameters, rows: Rows, width: int = 0
) -> Iterator[tuple[Parameters, Scored]]:
    """Score `rows` under a few draws at a time, leaving room for `width` numbers a row."""
    flat = parameters.flat()
    n_features, size = flat.loadings.shape[1], flat.loadings.shape[2] + 1
    classes = min(n_features, 2 ** min(len(rows.observed), 20))
    cells = len(rows.values) * (size + width) + (len(rows.observed) + classes) * size**2
    step = max(_BATCH_CELLS // (cells + n_features * size), 1)
    for start in range(0, len(flat), step):
        batch = flat[start : start + step]
        yield batch, score(batch, rows)


def score_variance(scored: Scored, rows: Rows) -> Array:
    variance: Array = np.square(scored.whitener).sum(axis=-2)[:, rows.pattern]
    return variance


def _rows(preprocessing: Preprocessing, chunk: Chunk) -> Rows:
    return Rows.of_subjects(preprocessing.forward(chunk.values, chunk.design))


def _mixture(parts: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The mean and standard deviation of an equal mixture, from batches of means and variances."""
    n = 0
    origin: Any = None
    first: Any = 0.0
    second: Any = 0.0
    for means, variances in parts:
        origin = means[0] if origin is None else origin
        steps = means - origin
        n += len(means)
        first = first + steps.sum(axis=0)
        second = second + (steps**2 + variances).sum(axis=0)
    return origin + first / n, np.sqrt(second / n - (first / n) ** 2)


def _score_chunk(parameters: Parameters, preprocessing: Preprocessing, chunk: Chunk) -> Array:
    rows = _rows(preprocessing, chunk)
    densities = []

    def parts() -> Iterator[tuple[Array, Array]]:
        for _, scored in batches(parameters, rows):
            densities.append(np.logaddexp.reduce(scored.log_likelihood))
            yield scored.mean, score_variance(scored, rows)

    mean, sd = _mixture(parts())
    density = np.logaddexp.reduce(densities) - np.log(len(parameters.flat()))
    return np.column_stack([mean, sd, density])


def _predict_rows(parameters: Parameters, rows: Rows, part: slice, spread: bool) -> Any:
    def parts() -> Iterator[tuple[Array, Array]]:
        for batch, scored in batches(parameters, rows, part.stop - part.start):
            loadings = batch.loadings[:, part].mT
            variance = batch.noise[:, None, part]
            if spread and loadings.size:
                for row in np.moveaxis(scored.whitener, -2, 0):
                    variance = variance + np.square(row @ loadings)
                variance = variance[:, rows.pattern]
            yield batch.mean[:, None, part] + scored.mean @ loadings, variance

    return _mixture(parts())


def _predict_chunk(
    parameters: Parameters, preprocessing: Preprocessing, block: int, chunk: Chunk
) -> Array:
    rows = _rows(preprocessing, chunk)
    mean, sd = _predict_rows(parameters, rows, preprocessing.slices[block], spread=True)
    return np.hstack(preprocessing.backward(block, mean, sd, chunk.design))


def _fill_chunk(parameters: Parameters, preprocessing: Preprocessing, chunk: Chunk) -> Array:
    values = chunk.values.copy()
    rows = _rows(preprocessing, chunk)
    mean, sd = _predict_rows(parameters, rows, slice(0, rows.values.shape[1]), spread=False)
    estimates = [
        preprocessing.backward(k, mean[:, part], sd[:, part], chunk.design)[0]
        for k, part in enumerate(preprocessing.slices)
    ]
    return np.where(np.isnan(values), np.hstack(estimates), values)
