"""Learn the preprocessing from a cohort: what to subtract, to divide by and to set aside."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pmjive.data.outcomes import Outcome
from pmjive.data.preprocessing import tobit, unseen
from pmjive.data.preprocessing.covariates import Covariate
from pmjive.data.preprocessing.limits import UsualLimits
from pmjive.data.preprocessing.steps import Preprocessing, Regression
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.reading.levels import Coding
from pmjive.data.reading.tables import COPIED_CELLS
from pmjive.data.statistics.held import Columns
from pmjive.data.statistics.streamed import Streamed
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import Array


class Recipe(NamedTuple):
    """The fields of a `Preprocessing` that say how the blocks are read."""

    named: tuple[bool, ...]
    encoding: tuple[Covariate, ...]
    scaled: bool
    codings: Mapping[int, Coding]
    suggested: tuple[str, ...]
    study: StudyDesign | None
    outcome: Outcome | None
    predictors: tuple[Covariate, ...]


def learn(
    cohort: Cohort, recipe: Recipe, regression: Regression
) -> tuple[Preprocessing, Regression]:
    """Also returns the regression as it was used, which is not at all in a block with a family."""
    for k, coding in recipe.codings.items():
        regression = _left_to_the_model(regression, cohort, k, coding)
    kept = regression.sd > 0
    is_censored = kept & (regression.n_censored > 0)
    steps = Preprocessing(
        names=cohort.names,
        all_features=cohort.features,
        coefficients=np.where(regression.counts == 0, np.nan, regression.coefficients),
        scale=np.where(kept & recipe.scaled, regression.sd, 1.0),
        kept=kept,
        unseen=unseen.find(recipe.encoding, cohort.design, regression.moments, kept, cohort.slices),
        limits=None if cohort.limits is None else UsualLimits.of(cohort.limits),
        censored=tuple(k for k, part in enumerate(cohort.slices) if is_censored[part].any()),
        **recipe._asdict(),
    )
    for k, (labels, part) in enumerate(zip(cohort.features, cohort.slices, strict=True)):
        title = f"Block {quote(cohort.names[k])}"
        if not np.isfinite(regression.sd[part]).all():
            raise ValueError(
                f"{title} has values too large to square, in "
                f"{listing(labels[~np.isfinite(regression.sd[part])])}; divide them by a constant."
            )
        if not kept[part].any():
            fix = "Leave the block out."
            if regression.n_censored[part].any():
                fix = "Check that its limits are in its own units, with any logarithm taken."
            raise ValueError(
                f"{title} has no feature that varies between subjects: "
                f"{_reasons(steps, regression, k)}. {fix}"
            )
    return steps, regression


def set_aside(steps: Preprocessing, regression: Regression) -> Iterator[str]:
    for k, part in enumerate(steps.all_slices):
        number = int((~steps.kept[part]).sum())
        if number:
            yield (
                f"Block {quote(steps.names[k])} has {count(number, 'feature')} set aside, absent "
                f"from the loadings but present in predictions: {_reasons(steps, regression, k)}."
            )


def streamed(
    cohort: Cohort,
    steps: Preprocessing,
    isotropic: tuple[bool, ...],
    regression: Regression,
    present: Array,
) -> Streamed:
    counts = regression.counts[steps.kept]
    squares = (regression.sd / steps.scale)[steps.kept] ** 2 * (counts - 1)
    coded = np.isin(steps.block, list(steps.codings))
    variances = np.where(coded, (regression.sd / steps.scale)[steps.kept] ** 2, squares / counts)
    columns = Columns.normalising(variances, steps.n_features, isotropic)
    n_subjects = int(present.any(axis=1).sum())
    sizes = np.count_nonzero(present, axis=0)
    return Streamed(cohort, steps, columns, counts, squares / columns.unit**2, n_subjects, sizes)


def _reasons(steps: Preprocessing, regression: Regression, k: int) -> str:
    part = steps.all_slices[k]
    empty = regression.counts == 0
    censored = tobit.too_censored(regression.counts, regression.n_censored)
    rest = ~steps.kept & ~empty & ~censored
    reasons = {
        "empty": empty,
        f"censored, with fewer than {tobit.FEWEST_MEASURED} values measured; predicted as the "
        "limit": censored,
        "constant": rest & ~regression.varies,
        "fully explained by the covariates": rest & regression.varies,
    }
    return "; ".join(
        f"{listing(steps.all_features[k][flags[part]])} ({reason})"
        for reason, flags in reasons.items()
        if flags[part].any()
    )


def _left_to_the_model(
    regression: Regression, cohort: Cohort, k: int, coding: Coding
) -> Regression:
    """Values stay as they are, except that real ones get a robust origin and unit.

    In a very large block those come from evenly spaced rows.
    """
    part = cohort.slices[k]
    coefficients = regression.coefficients.copy()
    sd = regression.sd.copy()
    kept = regression.varies[part]
    if coding.support in ("binary", "count"):  # never seen is not impossible
        kept = regression.counts[part] > 0
    elif coding.levels:
        kept = (regression.counts[part] > 0) & np.array([len(x) > 1 for x in coding.levels])
    coefficients[1:, part] = 0
    sd[part] = kept
    coefficients[0, part] *= ~kept
    if coding.support == "real":
        step = cohort.shape[0] * int(kept.sum()) // COPIED_CELLS + 1

        def sample(chunk: Chunk) -> list[Array]:
            return [chunk.values[-chunk.start % step :: step, part][:, kept]]

        values = np.concatenate(cohort.only([k]).total(sample))
        gaps = np.isnan(values).all(axis=0)  # a sample can miss a feature, which then has its mean
        values[0, gaps] = regression.coefficients[0, part][kept][gaps]
        coefficients[0, part][kept] = centre = np.nanmedian(values, axis=0)
        distances = np.abs(values - centre)
        spreads = 1.4826 * np.nanmedian(distances, axis=0), 1.2533 * np.nanmean(distances, axis=0)
        sd[part][kept] = np.select([x > 0 for x in spreads], spreads, regression.sd[part][kept])
    return regression._replace(coefficients=coefficients, sd=sd)
