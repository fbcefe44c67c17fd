"""Cross-validation, clusters, adjusted associations and enrichment."""

import gzip

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import pmjive as pj
from pmjive.analysis.replication import agreement
from pmjive.components.structure import Structure
from pmjive.data.subjects import clusters as clustering
from tests import support
from tests.benchmarks.replication import correlated_sets

RANKS = {"joint_rank": 1, "individual_ranks": 1}


@pytest.fixture(scope="module")
def data():
    return pj.simulate(200, {"a": 15, "b": 12}, **RANKS, missing_blocks={"b": 0.1}, random_seed=0)


@pytest.fixture(scope="module")
def ages(data):
    return pd.DataFrame({"age": np.random.default_rng(0).normal(size=200)}, data.blocks["a"].index)


@pytest.fixture(scope="module")
def report(data, ages):
    return pj.cross_validate(pj.ProJIVE(data.blocks, **RANKS, covariates=ages), 3, splits=1)


def test_every_step_is_repeated_inside_each_fold(data, ages, report):
    left = whole = 0
    for fold in range(3):
        train, test = (
            {name: x[(report.fold[x.index] == fold) == held] for name, x in data.blocks.items()}
            for held in (False, True)
        )
        fit, both = pj.ProJIVE(train, **RANKS, covariates=ages).fit("em"), test["b"].index
        guess = fit.predict({"a": test["a"].loc[both]}, "b", covariates=ages)["estimate"]
        none = fit.predict({"a": test["a"].loc[both] * np.nan}, "b", covariates=ages)["estimate"]
        left, whole = (
            x + np.sum((test["b"].values - y.values) ** 2)
            for x, y in ((left, guess), (whole, none))
        )
        scores = fit.transform(test, covariates=ages)["estimate"]
        np.testing.assert_allclose(
            abs(report.scores.sel(subject=scores["subject"])), abs(scores), atol=0.02
        )
    assert float(report.r2.sel(block="b")) == pytest.approx(1 - left / whole, abs=1e-3)
    assert (xr.corr(report.scores, report.fit.scores, "subject") > 0.98).all()
    assert "1 of 1 shared component replicates" in repr(report)
    assert report.components["stability"].min() > 0.9


def test_forced_sharing_does_not_replicate():
    data = pj.simulate(60, [300, 300], joint_rank=0, individual_ranks=1, random_seed=0)
    report = pj.cross_validate(pj.ProJIVE(data.blocks, **RANKS), splits=1)
    assert report.components.loc["joint_1", "p"] > 0.05
    assert report.components.loc["joint_1", "stability"] < 0.6
    assert float(report.r2.mean()) < 0


def test_equal_components_are_judged_as_a_subspace():
    rng = np.random.default_rng(0)
    scores, axes = rng.standard_normal((200, 2)), np.linalg.qr(rng.standard_normal((40, 2)))[0]
    blocks = np.split(6 * scores @ axes.T + rng.standard_normal((200, 40)), 2, axis=1)
    report = pj.cross_validate(pj.ProJIVE(blocks, joint_rank=2, individual_ranks=0), 2)
    assert report.components["tied"].tolist() == [("joint_2",), ("joint_1",)]
    assert report.components["stability"].min() > 0.95
    assert "not separately identified" in repr(report)


def test_a_pattern_is_stable_whichever_group_a_half_gives_it_to():
    rng, block = np.random.default_rng(0), np.repeat([0, 1], 50)
    pattern, other = rng.normal(size=(2, 100, 1))
    joint = pattern, np.ones((2, 1), bool)
    split = (
        np.hstack([pattern * (block == k)[:, None] * (2 * k - 1) for k in (0, 1)]),
        np.eye(2) > 0,
    )
    whole, by_block, same = agreement.stability(joint, [joint, split], block, [[0]])
    np.testing.assert_allclose([*whole, *by_block[0], *same], [1, 1, 1, 0.5])
    faint = np.where(block[:, None], 0.1 * other, pattern), joint[1]
    full = np.where(block[:, None], 0.1, 1) * pattern, joint[1]
    whole, by_block, _ = agreement.stability(full, [full, faint], block, [[0]])
    assert whole[0] > 0.95 > 0.3 > by_block[0, 1]
    # Halves that agree with each other, but on another pattern, say nothing for this one.
    assert agreement.stability(joint, [(other, joint[1])] * 2, block, [[0]])[0] < 0.3


def test_patterns_of_equal_size_are_told_apart_by_their_few_features():
    rng = np.random.default_rng(0)
    loadings = np.tile(np.kron(np.eye(3), np.ones(5)), 2)
    values = rng.normal(size=(300, 3)) @ loadings + rng.normal(size=(300, 30))
    report = pj.cross_validate(pj.ProJIVE(np.split(values, 2, axis=1)), 2, splits=1)
    assert (report.components["stability"] > 0.9).sum() == 3
    assert not any(report.components["tied"])

    def cosines(fit):
        found = support.stacked(fit)[0]
        return np.abs(loadings @ found / np.linalg.norm(found, axis=0)).max(axis=0) / np.sqrt(10)

    assert cosines(report.fit).min() > 0.98 > cosines(report.fit.rotate("principal")).min()


def test_summaries_lead_with_the_finding_and_end_with_the_solver(data, report):
    learnt = repr(pj.ProJIVE(data.blocks).fit()).splitlines()
    assert learnt[1].startswith("a and b share 1 component (correlation")
    assert learnt[2].startswith("Read joint_1")
    assert learnt[-1].startswith("ELBO")
    assert repr(report.fit).splitlines()[1].startswith("Shared components hold")
    assert "converged" in repr(report.fit).splitlines()[-1]
    assert "worth reading: 'joint_1'" in repr(report).splitlines()[2]


def test_other_families_get_a_share_of_deviance():
    data = pj.simulate(150, [20, 12], **RANKS, family={"block1": "bernoulli"}, random_seed=0)
    report = pj.cross_validate(pj.ProJIVE(data.blocks, family={"block1": "bernoulli"}), 2, splits=1)
    assert 0.03 < float(report.r2[0]) < 0.3
    assert "of the deviance" in repr(report)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_workers_change_nothing(data, ages, report):
    distributed = pytest.importorskip("dask.distributed")
    model = pj.ProJIVE(data.blocks, **RANKS, covariates=ages)
    found = [pj.cross_validate(model, 3, splits=1, n_jobs=2)]
    with (
        distributed.Client(
            processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
        ),
        joblib.parallel_config("dask"),
    ):
        found.append(pj.cross_validate(model, 3, splits=1, n_jobs=2))
    for other in found:
        xr.testing.assert_allclose(other.scores, report.scores)
        pd.testing.assert_frame_equal(other.components, report.components)


def test_a_cluster_stays_together():
    data = pj.simulate(40, [6, 6], **RANKS, random_seed=0)
    index = pd.MultiIndex.from_product([range(40), range(4)], names=["person", "visit"])
    blocks = [pd.DataFrame(np.repeat(x.values, 4, axis=0), index) for x in data.blocks.values()]
    report = pj.cross_validate(pj.ProJIVE(blocks, **RANKS), 2, clusters="person", splits=1)
    assert (report.fold.groupby("person").nunique() == 1).all()
    ends = [
        report.fit.bootstrap(replicates=40, clusters=x).loadings["block1"] for x in ("person", None)
    ]
    assert 1.5 < float((ends[0].diff("bound") / ends[1].diff("bound")).median()) < 2.8
    codes = np.array([2, 0, 1, 0, 2, 2])
    times = np.bincount(clustering.resampled(codes, np.random.default_rng(0)), minlength=6)
    assert (pd.Series(times).groupby(codes).nunique() == 1).all()
    with pytest.raises(ValueError, match="no level 'family'; it has 'person', 'visit'"):
        pj.cross_validate(pj.ProJIVE(blocks, **RANKS), clusters="family")


def test_adjusted_and_clustered_associations_are_statsmodels(report):
    fit, rng = report.fit, np.random.default_rng(0)
    score = fit.scores.sel(component="joint_1").to_series()
    table = pd.DataFrame(
        {"age": score + rng.normal(size=200), "site": rng.choice(list("xyz"), 200)}
    )
    table = table.assign(y=table["age"] + rng.normal(size=200), family=np.arange(200) // 5)
    table["ill"] = table["y"] > 0
    design = sm.add_constant(
        pd.get_dummies(table[["age", "site"]], drop_first=True, dtype=float)
    ).assign(score=score)
    options = {"components": ["joint_1"], "adjust": ["age", "site"]}
    plain = pj.associate(fit, table.drop(columns="family"), **options).set_index("variable")
    robust = pj.associate(fit, table, **options, clusters="family").set_index("variable")
    for name, kind, tolerance in (("y", sm.OLS, 1e-6), ("ill", sm.Logit, 0.05)):

        def estimate(rows, name=name, kind=kind):
            return kind(table[name][rows] * 1.0, design[rows]).fit(
                **{"disp": 0} if name == "ill" else {}
            )

        full = estimate(table["family"] >= 0)
        assert plain.loc[name, "p"] == pytest.approx(full.pvalues["score"], rel=1e-4)
        without = np.array([estimate(table["family"] != i).params["score"] for i in range(40)])
        error = np.sqrt(np.sum((without - full.params["score"]) ** 2) * 39 / 40)
        assert robust.loc[name, "statistic"] == pytest.approx(
            full.params["score"] / error, rel=tolerance
        )
        tail = stats.t.sf(abs(robust.loc[name, "statistic"]), df=39)
        assert robust.loc[name, "p"] == pytest.approx(2 * tail)


@pytest.fixture(scope="module")
def pathways():
    blocks, sets = correlated_sets(0)
    return pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0).fit("em"), sets


def test_a_planted_set_leads_and_correlation_is_allowed_for(pathways):
    fit, sets = pathways
    table = pj.enrich(fit, sets | {"tiny": ["g1", "unknown"]}, block="genes").set_index("set")
    assert table.index[0] == "set0"
    assert table["q"].iloc[0] < 0.05 < table["q"].iloc[1]
    assert set(table["leading"].iloc[0]) <= set(sets["set0"])
    sign = float(fit.loadings["genes"][:20].mean())
    assert table["direction"].iloc[0] == ("up" if sign > 0 else "down")
    assert table["inflation"].median() == pytest.approx(1 + 19 * 0.3, rel=0.15)
    assert table.loc["tiny", ["n_found", "n_listed"]].tolist() == [1, 2]
    assert np.isnan(table.loc["tiny", "p"])


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda x: x.replace("\n", "\t\t\r\n\r\n").encode("utf-8-sig"),
        lambda x: x.encode("utf-16"),
        lambda x: x.replace("\t\t", "\tcafé\t").encode("cp1252"),
        lambda x: gzip.compress(x.encode()),
        lambda x: x.replace("\n", ",1.0\n").encode(),
        lambda x: x.replace("\t", ",").encode(),
    ],
)
def test_gmt_files_as_people_save_them(pathways, save, tmp_path):
    fit, sets = pathways
    text = "".join("\t".join([name, "", *members]) + "\n" for name, members in sets.items())
    (tmp_path / "sets.gmt").write_bytes(save(text))
    found, expected = (pj.enrich(fit, x, "genes") for x in (tmp_path / "sets.gmt", sets))
    assert set(found["description"]) <= {"", "café"}
    pd.testing.assert_frame_equal(found.assign(description=""), expected)


@pytest.mark.parametrize(
    ("spell", "cause"), [(str.upper, "letter case"), (lambda x: f"ENSG{x[1:]:0>11}", "Ensembl")]
)
def test_the_cause_of_few_matches_is_named(pathways, spell, cause):
    fit, sets = pathways
    other = {name: list(map(spell, members)) for name, members in sets.items()}
    with pytest.raises(ValueError, match=cause):
        pj.enrich(fit, other, "genes")
    with pytest.warns(pj.DataWarning, match=cause):
        pj.enrich(fit, other | {"set0": sets["set0"]}, "genes")


def test_the_plots_show_the_tables(report, pathways):
    _, sharing, stable = pj.plots.cross_validation(report)
    assert [x.get_width() for x in stable.patches] == report.components["stability"].tolist()
    assert sharing.lines[0].get_xdata()[1] == report.components["correlation"].iloc[0]
    ax = pj.plots.enrichment(pj.enrich(*pathways, "genes"), n=3)
    assert ax.get_yticklabels()[0].get_text() == "set0 (20)"
    assert len(ax.patches) == 3


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")  # the fit names the subject
@pytest.mark.parametrize("seed", range(3))
def test_one_outlying_subject_does_not_replicate(seed):
    blocks = pj.simulate(150, [15, 20], joint_rank=0, individual_ranks=1, random_seed=seed).blocks
    for block in blocks.values():
        block.iloc[0] *= 100
    report = pj.cross_validate(pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1), splits=1)
    assert report.components.loc["joint_1", "q"] > 0.05
    assert (report.r2 < 2 * report.r2_se).all()


def test_components_are_tied_with_their_neighbours_in_size_alone():
    structure = Structure.from_arguments(["a", "b"], 4, 0, None)
    loadings = np.diag([1.0, 10.0, 3.0, 10.1])
    assert agreement.ties(loadings, structure, 100) == [[1, 3], [2], [0]]
