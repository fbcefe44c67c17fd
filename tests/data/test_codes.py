"""Codes for missing are found wherever they enter, and clean data are left in peace."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pmjive as pj
from tests import support
from tests.support import fitted

COLUMNS = {
    "normal": lambda rng: rng.normal(0, 1.3, 200),
    "age": lambda rng: rng.normal(60, 8, 200).round(),
    "likert": lambda rng: rng.integers(1, 6, 200).astype(float),
    "count": lambda rng: rng.negative_binomial(2, 0.1, 200).astype(float),
    "binary": lambda rng: (rng.random(200) < 0.3).astype(float),
    "skewed": lambda rng: rng.lognormal(0, 1, 200),
}


def model_of(a, **options):
    other = np.random.default_rng(1).standard_normal((a.shape[0], 3))
    return pj.ProJIVE([a, other], joint_rank=0, individual_ranks=0, scale=True, **options)


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("normal", [-999, -888, -777]),
        ("normal", [99, 99, -99]),
        ("normal", [-9, -9]),
        ("normal", [-4242, -4242]),
        ("normal", [1e20]),
        ("normal", [-999.9]),
        ("age", [-9]),
        ("age", [997, 998, 999]),
        ("likert", [9, 9]),
        ("likert", [-1, -1, -1]),
        ("likert", [77, 88, 99]),
        ("count", [-9]),
        ("count", [9999]),
        ("binary", [99, 99, 99]),
        ("skewed", [-9, -9]),
        ("skewed", [999]),
    ],
    ids=str,
)
def test_codes_are_found_by_how_they_stand_apart(kind, codes):
    rng = np.random.default_rng(0)
    block = pd.DataFrame({"clean": COLUMNS[kind](rng), "coded": COLUMNS[kind](rng)})
    block.iloc[: len(codes), 1] = codes
    listed = ", ".join(f"{code:.10g}" for code in sorted(set(codes)))
    with pytest.warns(pj.DataWarning) as caught:
        model_of(block)
    assert f"holds {listed}, far from the other values, in 'coded'." in str(caught[0].message)


def test_a_long_tailed_count_may_look_like_a_code():
    counts = np.random.default_rng(0).lognormal(2, 1.5, (400, 50)).round().clip(max=300)
    counts[0, 0] = 997
    model_of(counts).fit("em").transform([counts, None])
    counts[:, :2], counts[0, :2] = counts[:, :2].clip(max=40), [997, 1283]
    model_of(counts)
    counts[:3, 0] = 997
    with pytest.warns(pj.DataWarning, match="holds 997"):
        model_of(counts)


def test_a_sparse_block_is_searched_too():
    values = np.random.default_rng(0).poisson(1.0, (100, 4)).astype(float)
    values[3, 2] = -999
    with pytest.warns(pj.DataWarning, match="holds -999"):
        model_of(sparse.csr_array(values))


def test_one_new_subject_is_judged_by_the_fit(pair):
    age = pd.DataFrame({"age": np.linspace(40, 80, 40)}, pair["a"].index)
    fit, new = fitted(pair, covariates=age), pair["a"][:1].copy()
    with pytest.warns(pj.DataWarning, match="covariates holds -888"):
        fit.transform({"a": new}, covariates=age[:1] * 0 - 888)
    new.iloc[0, 1] = 99
    with pytest.warns(pj.DataWarning, match="'a' holds 99, .* in 'a_x2'"):
        fit.predict({"a": new}, "b", covariates=age)


def test_covariates_and_outside_variables_are_searched(pair):
    age = pd.Series(np.r_[-9, np.linspace(40, 80, 39).round()], pair["a"].index, name="age")
    with pytest.warns(pj.DataWarning, match="covariates holds -9"):
        fitted(pair, covariates=age)
    with pytest.warns(pj.DataWarning, match="variables holds -9"):
        pj.associate(fitted(pair), age.astype("Int64"))


def clean_blocks(seed):
    """Synthetic counts, Likert items and skewed features, all driven by one factor."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([50, 100, 200, 400]))
    score = rng.standard_normal((n, 1))

    def signal(p):
        return 0.6 * score * rng.standard_normal(p) + 0.8 * rng.standard_normal((n, p))

    blocks = {
        "counts": rng.poisson(np.exp(rng.uniform(-1, 4, 20) + signal(20))),
        "likert": np.clip((rng.uniform(1.5, 4.5, 10) + signal(10)).round(), 1, 5),
        "skewed": np.exp(signal(15)).round(int(rng.choice([1, 2, 6]))),
    }
    return blocks, pd.DataFrame({"age": rng.normal(60, 12, n).round(), "x": rng.gamma(1, 5, n)})


def data_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(x.message) for x in caught if x.category is pj.DataWarning]


@pytest.mark.slow
def test_at_most_one_in_a_hundred_clean_data_sets_gets_a_warning():
    def analyse(seed):
        blocks, outside = clean_blocks(seed)
        model = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1, scale=True, covariates=outside)
        fit = model.fit("em", init="ajive", tol=0.01)
        fit.transform(blocks, covariates=outside)
        pj.associate(fit, outside)

    said = [found for seed in range(100) if (found := data_warnings(lambda s=seed: analyse(s)))]
    assert len(said) <= 1, said


#: The warnings that are true of a data set.
TRUE_OF = {
    "mars_ibs": "The rows look like repeated measurements",
    "nimh_two_visits": "The rows look like repeated measurements",
    "miniacc": r".*features set aside.*\(constant\)",
    "fcon1000": ".*2 rows that are identical.*'ICBM_sub10582', 'ICBM_sub41546'",
} | dict.fromkeys(["attie_mixups", "cll", "kola", "nhanes_phthalates"], ".*pile up")


@pytest.mark.slow
@pytest.mark.real_data
@pytest.mark.parametrize(
    "folder", sorted(x.parent.name for x in support.DATA.glob("*/covariates.csv"))
)
def test_the_real_data_sets_hold_no_codes(folder):
    warnings.filterwarnings("ignore", TRUE_OF.get(folder, "^$"), pj.DataWarning)
    blocks = support.real_blocks(folder)
    outside = pd.read_csv(support.DATA / folder / "covariates.csv", index_col="id")
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0, scale=True).fit("em", init="ajive")
    fit.transform(blocks)
    assert "converged" in repr(fit)
    if not (numbers := outside.select_dtypes("number")).empty:
        assert pj.associate(fit, numbers)["n"].min() > 0


@pytest.mark.filterwarnings("ignore:.*pile up")
def test_a_ceiling_is_no_code_unless_it_looks_like_one():
    values = np.random.default_rng(0).normal(0, [0.1, 0.1, 1.5], (200, 3))
    values[:3, 0], values[:2, 1] = 5, -5
    model_of(values.clip(-2, 2))
    with pytest.warns(pj.DataWarning, match="holds -2, 2, far from"):
        model_of(values.clip(-2, 2)[:, :2])
    with pytest.warns(pj.DataWarning, match="holds -99, 99, far from"):
        model_of((values * 49.5).clip(-99, 99))
