"""Values of a covariate at which some features were never measured, and so cannot be adjusted."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmjive.data.preprocessing.covariates import Covariate, term_columns
from pmjive.support.messages import count, quote
from pmjive.support.types import Array, BlockName


class Unseen(NamedTuple):
    block: int
    covariate: int
    #: A categorical covariate's level that was not seen, by position; or the one value of a
    #: numeric covariate that was, less its centre.
    value: float
    n_features: int  # 0 if it concerns all of the block


def find(
    encoding: tuple[Covariate, ...],
    design: Array,
    moments: Array,
    kept: Array,
    slices: Sequence[slice],
) -> tuple[Unseen, ...]:
    """`moments` has each term's mean and mean square where each feature is observed."""
    unseen = []
    for c, (covariate, terms) in enumerate(zip(encoding, term_columns(encoding), strict=True)):
        for k, part in enumerate(slices):
            if not kept[part].any():  # which the caller refuses
                continue
            mean, square = moments[:, part, terms][:, kept[part]]
            if covariate.levels:
                shares = np.column_stack([1 - mean.sum(axis=1), mean])
                # Subjects whose level is missing hold a fraction of each, which teaches nothing.
                squares = np.column_stack([shares[:, 0], square])
                fractions = np.array(covariate.shares or 0.0)  # format 1 allowed none missing
                lacking = (shares < 1e-9) | (squares <= fractions * shares + 1e-12)
                cases = [(float(i), flags) for i, flags in enumerate(lacking.T)]
                cases = cases if len(cases) > 1 else []
            else:
                fixed = (square - mean**2 <= 1e-10 * square)[:, 0] & (np.ptp(design[:, terms]) > 0)
                cases = [(float(mean[fixed.argmax(), 0]), fixed)]
            unseen += [
                Unseen(k, c, value, 0 if flags.all() else int(flags.sum()))
                for value, flags in cases
                if flags.any()
            ]
    return tuple(unseen)


def findings(
    unseen: Collection[Unseen],
    encoding: tuple[Covariate, ...],
    names: Sequence[BlockName],
    design: Array | None = None,
) -> Iterator[str]:
    """Describe each case; given a `design`, only those that concern some of its subjects."""
    columns = term_columns(encoding)
    for each in unseen:
        covariate = encoding[each.covariate]
        number = None
        terms: Any = None if design is None else design[:, columns[each.covariate]]
        if covariate.levels:
            where = f"where {quote(covariate.name)} is {quote(covariate.levels[int(each.value)])}"
            if design is not None:
                levels = np.column_stack([1 - terms.sum(axis=1), terms])
                number = int(np.sum(levels[:, int(each.value)] > 1 - 1e-9))
        else:
            seen = round(each.value + covariate.centre, 9) + 0
            where = f"except where {quote(covariate.name)} is {seen:.6g}"
            if design is not None:
                number = int(np.sum(~np.isclose(terms[:, 0], each.value)))
        if number != 0:
            what = f"{count(each.n_features, 'feature')} of block" if each.n_features else "Block"
            whom = "such subjects" if number is None else count(number, "subject")
            yield (
                f"{what} {quote(names[each.block])} had no measurement {where}, so that effect is "
                f"unknown, and results for {whom} may be off by more than their sd says."
            )
