"""What is legal in a model's data but probably not meant. Each function yields warnings' texts."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from pmjive.data.preprocessing.steps import Preprocessing, Regression
from pmjive.data.reading import copies, ends, repeats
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
# With a smaller share of measured values, a feature's mean lies over 1.28 standard deviations
# beyond its limit, and rests on the normal distribution's shape more than on the data.
_MEASURED_SHARE = 0.1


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


def nearly_censored(steps: Preprocessing, regression: Regression) -> Iterator[str]:
    measured = regression.counts - regression.n_censored
    few = measured < np.maximum(_MEASURED_SHARE * regression.counts, _FEW_VALUES)
    nearly = steps.kept & few & (regression.n_censored > measured)
    for name, labels, part in zip(steps.names, steps.all_features, steps.all_slices, strict=True):
        if nearly[part].any():
            yield (
                f"Block {quote(name)} has {count(int(nearly[part].sum()), 'feature')} censored in "
                f"nearly all subjects, with at most {int(measured[part][nearly[part]].max())} "
                f"values measured: {listing(labels[nearly[part]])}. They stay in the model, but "
                "their scales, loadings and imputed values are rough. If that is a surprise, check "
                "that the limits are in the block's units, with any logarithm taken."
            )


def piles(cohort: Cohort, codings: Mapping[int, Coding]) -> Iterator[str]:
    """Limits that seem to have been forgotten. A large block's rows are sampled."""
    if cohort.lazy:
        return
    step = cohort.shape[0] * cohort.shape[1] // ends.CELLS + 1
    rows = np.arange(0, cohort.shape[0], min(step, cohort.shape[0] // ends.ROWS + 1))
    chunk = cohort.taken(rows).whole()
    sides = chunk.sides()
    for k, part in enumerate(cohort.slices):
        if k in codings or sparse.issparse(cohort.matrices[k]):  # whose zeros are meant
            continue
        for side, end, argument in ((-1, "least", "lower_limits"), (1, "greatest", "upper_limits")):
            piled = ends.piled(side * chunk.values[:, part])
            piled &= ~(sides[:, part] == side).any(axis=0)
            if piled.any():
                yield (
                    f"Block {quote(cohort.names[k])} has {count(int(piled.sum()), 'feature')} "
                    f"whose values pile up at their {end}: {listing(cohort.features[k][piled])}. "
                    f"If that is a limit of the measurement, or stands in for one, give "
                    f"{argument}=; otherwise it distorts the correlations."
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
