"""What other libraries' containers mean, they still mean here."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import pmjive as pj

LEVELS = ["low", "mid", "high"]
RNG = np.random.default_rng(0)
CODES, OTHER = RNG.integers(3, size=60), RNG.normal(size=(2, 60, 3))


def dictionary():
    return pa.DictionaryArray.from_arrays(CODES, LEVELS, ordered=True)


ORDERED = {
    "polars": lambda: pl.Series("grade", np.take(LEVELS, CODES), dtype=pl.Enum(LEVELS)),
    "Arrow": dictionary,
    "pandas on Arrow": lambda: pd.Series(pd.arrays.ArrowExtensionArray(dictionary())),
    "frame on Arrow": lambda: pd.DataFrame({"grade": pd.arrays.ArrowExtensionArray(dictionary())}),
}


@pytest.mark.parametrize("container", ORDERED)
def test_ordered_categories_keep_their_order(container):
    column = ORDERED[container]()
    steps = pj.ProJIVE(list(OTHER), outcome=column)._problem.prepared.preprocessing
    assert (steps.outcome.kind, list(steps.outcome.levels)) == ("ordered", LEVELS)
    steps = pj.ProJIVE(list(OTHER), covariates=column)._problem.prepared.preprocessing
    assert list(steps.encoding[0].levels) == LEVELS
    blocks = {"a": OTHER[0], "grade": column}
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0, family={"grade": "ordinal"}).fit()
    np.testing.assert_array_equal(fit.impute()["grade"].iloc[:, 0], CODES)
    np.testing.assert_allclose(fit.transform(blocks)["estimate"], fit.scores, atol=1e-3)


def test_a_polars_block_of_another_family_has_no_labels():
    labelled = pd.DataFrame(OTHER[0], np.arange(60)[::-1])
    blocks = {"a": labelled, "flags": pl.DataFrame({"x": CODES > 0, "y": CODES > 1})}
    fit = pj.ProJIVE(blocks, family={"flags": "bernoulli"}).fit()
    np.testing.assert_array_equal(fit.impute()["flags"]["x"], CODES > 0)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_sparse_booleans_with_equal_rows_are_the_dense_ones(family):
    flags = np.random.default_rng(0).random((60, 6)) < 0.2
    fits = [
        pj.ProJIVE([OTHER[0], x], family={"block2": family}).fit()
        for x in (flags, sparse.csr_array(flags))
    ]
    assert fits[1].elbo == pytest.approx(fits[0].elbo)


def test_repeated_sparse_entries_are_summed_and_the_users_matrix_is_kept():
    once = sparse.csr_array(1.0 * (OTHER[1] > 0))
    entries = np.r_[1.0, once.data], np.r_[once.indices[0], once.indices]
    first_row = np.searchsorted(once.indptr, 1)
    twice = sparse.csr_array((*entries, once.indptr + (np.arange(61) >= first_row)), once.shape)
    with pytest.raises(ValueError, match="has the value 2"):
        pj.ProJIVE([OTHER[0], twice], family={"block2": "bernoulli"})
    assert twice.nnz == once.nnz + 1
