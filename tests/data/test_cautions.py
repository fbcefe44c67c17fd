"""Legal input that is probably a mistake gets a warning, and clean input gets none."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pmjive as pj
from pmjive.support import memory
from tests.data.test_codes import data_warnings

RANKS = {"joint_rank": 1, "individual_ranks": 0}


def counted(seed=0, n=150, sd=0.7):
    """Synthetic counts with a joint component, and their depths."""
    rng = np.random.default_rng(seed)
    z, depth = rng.standard_normal((n, 1)), np.exp(sd * rng.standard_normal(n))
    rates = np.exp(rng.normal(2, 1, 20) + 0.4 * z * rng.standard_normal(20))
    blocks = {
        "reads": pd.DataFrame(rng.poisson(rates * depth[:, None])).add_prefix("g"),
        "other": pd.DataFrame(z * rng.standard_normal(8) + rng.standard_normal((n, 8))),
    }
    return blocks, pd.Series(depth * 1e6)


def count_model(blocks, exposure, family="poisson"):
    return pj.ProJIVE(blocks, **RANKS, family={"reads": family}, exposure={"reads": exposure})


@pytest.mark.parametrize(
    ("sd", "mistake", "cause"),
    [
        (0.7, np.log, "logarithms"),
        (0.25, np.log10, "logarithms"),
        (0.7, lambda x: 1 + 0.1 * np.sin(x), "normalisation factors"),
        (0.7, lambda x: x * 0 + 1, "normalisation factors"),
        (0.7, lambda x: x.to_numpy()[::-1], "normalisation factors"),
    ],
)
def test_an_exposure_that_leaves_the_depth_in(sd, mistake, cause):
    blocks, depth = counted(sd=sd)
    with pytest.warns(pj.DataWarning, match=f"leaves sequencing depth in.*{cause}"):
        count_model(blocks, mistake(depth))


def test_new_exposures_in_other_units():
    blocks, depth = counted()
    fit = count_model(blocks, depth).fit()
    with pytest.warns(pj.DataWarning, match="about 1e-06 times .* other units"):
        fit.transform(blocks, exposure={"reads": depth / 1e6})
    with pytest.warns(pj.DataWarning, match="other units"):
        fit.predict(blocks, "reads", exposure={"reads": np.log(depth)})
    fit.transform(blocks | {"reads": 50 * blocks["reads"]}, exposure={"reads": 50 * depth})


@pytest.mark.parametrize("kind", ["numbers", "answers", "sparse"])
@pytest.mark.parametrize("rows", [[*range(60), 7], [*range(60)] * 3])
def test_copied_rows(kind, rows):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((60, 30))[rows]
    block = {
        "numbers": values,
        "answers": np.digitize(values, [-1, 0, 1]),
        "sparse": sparse.csr_array(np.maximum(values, 0)),
    }[kind]
    number = 2 if len(rows) == 61 else 180
    with pytest.warns(pj.DataWarning, match=f"'block1' has {number} rows that are identical"):
        pj.ProJIVE([block, rng.standard_normal((len(rows), 3))])


def test_features_that_few_subjects_have(pair):
    pair["a"].iloc[3:, 1] = np.nan
    with pytest.warns(pj.DataWarning, match="no more than 3 subjects: 'a_x2'"):
        pj.ProJIVE(pair)


@pytest.mark.parametrize(("family", "value"), [("bernoulli", 1), ("poisson", 0), ("poisson", 3)])
def test_a_block_in_which_nothing_varies(pair, family, value):
    pair["a"] = pair["a"].where(pair["a"] > -1.5) * 0 + value
    with pytest.warns(pj.DataWarning, match="no feature that varies.*fillna"):
        pj.ProJIVE(pair, family={"a": family})


def test_a_huge_count_is_named():
    blocks, depth = counted()
    blocks["reads"].iloc[3, 2] = 10**6
    with pytest.warns(pj.DataWarning, match="count 1,000,000 at subject 3, feature 'g2'"):
        count_model(blocks, depth)


@pytest.mark.slow
def test_at_most_one_in_a_hundred_clean_data_sets_with_families_gets_a_warning():
    def analyse(seed):
        rng = np.random.default_rng(seed)
        n = int(rng.choice([40, 150, 600]))
        blocks, depth = counted(seed, n, rng.uniform(0, 1))
        blocks["reads"] = rng.poisson(blocks["reads"] * rng.gamma(2, 0.5, (n, 20)))
        items = 1.5 * blocks["other"][[0]].values + rng.logistic(size=(n, rng.choice([5, 20])))
        blocks |= {"answers": np.digitize(items, [-2, 0, 2]), "marks": items[::-1] > 2}
        blocks["other"] = blocks["other"].mask(rng.random((n, 8)) < 0.1)
        family = {"reads": "negativebinomial", "answers": "ordinal", "marks": "bernoulli"}
        pj.ProJIVE(blocks, family=family, exposure={"reads": depth})

    said = [found for seed in range(100) if (found := data_warnings(lambda s=seed: analyse(s)))]
    assert len(said) <= 1, said


def test_too_many_counts_are_refused_unread_with_advice_that_works(monkeypatch):
    def blocks(n, p):
        reads = sparse.random_array((n, p), density=0.05, rng=0, format="csr").ceil()
        return [reads, np.random.default_rng(0).standard_normal((n, 5))]

    monkeypatch.setattr(memory, "available", lambda: 10**8)
    with monkeypatch.context() as unread:
        unread.setattr("pmjive.data.reading.levels.check", lambda *_: pytest.fail("read"))
        with pytest.raises(MemoryError, match=r"Keep the 223 most .* fit 888 of the subjects"):
            pj.ProJIVE(
                blocks(4000, 1000), family={"block1": "poisson"}, person=np.arange(4000) // 2
            )
    for n, p in ((4000, 223), (888, 1000)):
        pj.ProJIVE(blocks(n, p), family={"block1": "poisson"}, person=np.arange(n) // 2)
    # Without people they are read in passes.
    pj.ProJIVE(blocks(4000, 1000), family={"block1": "poisson"}, site=np.arange(4000) % 2)
