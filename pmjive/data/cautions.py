"""What is legal in a model's data but probably not meant. Each function yields warnings' texts."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pmjive.data.preprocessing.steps import Preprocessing, Regression
from pmjive.data.reading import copies, repeats
from pmjive.data.reading.levels import Coding
from pmjive.data.reading.tables import Table, is_lazy
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import Array

# Isotropic noise is called into question beyond this ratio of standard deviations in a block.
_SCALE_RATIO = 100
# With fewer degrees of freedom, a standard deviation is too small by a third once in 20 times.
_FEW_VALUES = 10
# A count this many times its feature's and its subject's next largest, and beyond chance for a
# count of 0 or 1, is more than any dispersion explains.
_HUGE = 100


def related_rows(tables: Sequence[Table], cohort: Cohort) -> Iterator[str]:
    """Rows that are copies; or failing that, that look like repeated measurements."""
    copied = list(copied_rows(tables))
    yield from copied
    if copied or cohort.lazy:
        return
    columns = slice(None, None, -(-cohort.shape[1] // repeats.FEATURES))
    some = cohort.taken(np.arange(min(cohort.shape[0], repeats.ROWS)))
    values = some.map(lambda chunk: chunk.values[:, columns].copy(), 0)
    share = repeats.share_with_a_twin(values)
    if share > 0.5:
        yield (
            f"The rows look like repeated measurements: {share:.0%} have another row that is far "
            "closer than chance allows. Taken for independent, they make components and sharing "
            "out of who is who. Give person=, and time= if they are visits."
        )


def copied_rows(tables: Sequence[Table]) -> Iterator[str]:
    for table in (x for x in tables if not is_lazy(x.matrix)):
        twins = copies.groups(table.matrix)
        if twins:
            yield (
                f"{table.title} has {sum(map(len, twins)):,} rows that are identical to another "
                f"under a different label, such as {listing(table.roster.labels[twins[0]], 3)}. "
                "Copies count as independent subjects, and so make components and sharing out of "
                "chance. Keep one row for each subject."
            )


def rarely_measured(counts: Array, block_sizes: Array, n_terms: int) -> Array:
    """Whether each feature has too few values for its spread, unlike its block."""
    rare: Array = (counts - n_terms < _FEW_VALUES) & (2 * counts < block_sizes)
    return rare


def rare_features(steps: Preprocessing, counts: Array, sizes: Array, n_terms: int) -> Iterator[str]:
    """`counts` are the kept features' observed cells, and `sizes` the blocks' subjects."""
    for k, part in enumerate(steps.slices):
        rare = rarely_measured(counts[part], sizes[k], n_terms)
        if rare.any():
            yield (
                f"Block {quote(steps.names[k])} has {count(int(rare.sum()), 'feature')} measured "
                f"in no more than {count(int(counts[part][rare].max()), 'subject')}: "
                f"{listing(steps.features[k][rare])}. Their loadings and predictions are little "
                "more than guesses, and cross_validate leaves them out of r2. Consider dropping "
                "them."
            )


def without_variation(steps: Preprocessing, regression: Regression) -> Iterator[str]:
    """A constant Gaussian feature is set aside; in other families it stays, and says nothing."""
    for k, coding in steps.codings.items():
        part = steps.all_slices[k]
        fixed = ~regression.varies[part][steps.kept[part]]
        if fixed.all():
            blanks = " If a blank means none, use fillna(0)." * (coding.support != "ordinal")
            yield (
                f"Block {quote(steps.names[k])} has no feature that varies: each has only one "
                f"value wherever it is observed, so the block can share nothing.{blanks}"
            )


def huge_counts(cohort: Cohort, codings: Mapping[int, Coding]) -> Iterator[str]:
    for k in (k for k, coding in codings.items() if coding.support == "count"):
        part = cohort.slices[k]

        def largest(chunk: Chunk, part: slice = part) -> list[Array]:
            """By feature: the two largest counts, the first's subject and that one's others."""
            values = np.fmax(chunk.values[:, part], 0)
            (second, first, where) = _two_largest(values)
            beside = _two_largest(values.T)[0]
            return [np.vstack([second, first, chunk.start + where, beside[where]])]

        maxima = np.array(cohort.total(largest, threads=True))
        _, first, where, beside = maxima[maxima[:, 1].argmax(axis=0), :, range(maxima.shape[2])].T
        second = np.partition(np.concatenate(maxima[:, :2]), -2, axis=0)[-2]
        for j in np.flatnonzero(first > _HUGE * np.maximum(np.maximum(second, beside), 5))[:3]:
            yield (
                f"Block {quote(cohort.names[k])} has the extreme count {first[j]:,.0f} at subject "
                f"{quote(cohort.subjects[int(where[j])])}, feature {quote(cohort.features[k][j])}, "
                f"whose next largest is {second[j]:,.0f}. It can become a component by itself; if "
                "it is a mistake, replace it with NaN."
            )


def _two_largest(counts: Array) -> tuple[Array, Array, Array]:
    """By column: the second largest count, the largest, and its row."""
    where = counts.argmax(axis=0)
    top = where, np.arange(counts.shape[1])
    first = counts[top]
    counts[top] = 0
    second = counts.max(axis=0)
    counts[top] = first
    return second, first, where


def unequal_scales(steps: Preprocessing, sd: Array, isotropic: Sequence[bool]) -> Iterator[str]:
    for k, part in enumerate(steps.slices):
        spread = sd[part]
        labels = steps.features[k]
        # Among thousands of features a few are always nearly constant.
        small = np.argsort(spread)[len(spread) // 10]
        if isotropic[k] and not steps.scaled and spread.max() > _SCALE_RATIO * spread[small]:
            yield (
                f"Block {quote(steps.names[k])} has features of very different scales: the "
                f"standard deviation is {spread.max():.3g} for {quote(labels[spread.argmax()])} "
                f"and {spread[small]:.3g} for {quote(labels[small])}. Isotropic noise will fit "
                "only the largest; use scale=True or noise='diagonal'."
            )
