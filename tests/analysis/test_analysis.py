import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import false_discovery_control

import pmjive as pj
from tests.analysis import synthetic_cohort as planted


@pytest.fixture(scope="module")
def cohort():
    return planted.synthetic_cohort()


@pytest.fixture(scope="module")
def adni(cohort):
    blocks = {"cognition": cohort.iloc[:, :22], "brain": cohort.iloc[:, 22:267]}
    model = pj.ProJIVE(
        blocks, joint_rank=1, individual_ranks=[4, 9], scale=True, covariates=cohort[["age", "sex"]]
    )
    return model.fit("em")


def test_figures_equal_direct_statsmodels_calls_despite_order_and_holes(adni, cohort):
    variables = cohort[["FDG", "diagnosis"]][:20:-1].copy()
    variables.iloc[:30] = np.nan
    table = pj.associate(adni, variables, reference={"diagnosis": "MCI"})
    kept = variables.dropna()
    design = sm.add_constant(
        adni.scores.sel(component="brain_2").to_series()[kept.index].to_numpy()
    )
    linear = sm.OLS(kept["FDG"].to_numpy(), design).fit()
    codes = kept["diagnosis"].astype(str).map({"MCI": 0, "CN": 1, "AD": 2}).to_numpy()
    logistic = sm.MNLogit(codes, design).fit(disp=False)
    rows = table[table["component"] == "brain_2"]
    assert rows["level"].tolist() == [None, "CN", "AD"]
    assert rows["n"].tolist() == [len(kept)] * 3
    np.testing.assert_allclose(rows["statistic"], [linear.tvalues[1], *logistic.tvalues[1]])
    np.testing.assert_allclose(rows["p"], [linear.pvalues[1], *logistic.pvalues[1]])
    np.testing.assert_allclose(rows["r2"], [linear.rsquared, *[logistic.prsquared] * 2])
    np.testing.assert_allclose(table["q"], false_discovery_control(table["p"]))


def test_planted_effects_are_recovered_on_the_joint_score_alone(adni, cohort):
    variables = cohort[["AV45", "FDG", "diagnosis"]].assign(APOE4=cohort["APOE4"].astype(int))
    table = pj.associate(adni, variables, categorical=["APOE4"])
    joint = table[table["group"] == "joint"]
    sign = -np.sign(adni.loadings["brain"][:, 0].sum().item())  # severity shrinks the brain
    expected = [
        *planted.PET_SLOPES.values(),
        *(x for odds in planted.LOG_ODDS.values() for x in list(odds.values())[1:]),
    ]
    errors = joint["coefficient"] / joint["statistic"]
    assert (np.abs(sign * joint["coefficient"] - expected) < 3 * errors).all()
    assert (joint["q"] < 0.05).all()
    assert (table.loc[table["group"] != "joint", "q"] < 0.05).mean() < 0.05


def test_perfect_separation_and_constants_give_a_note_and_no_figure(adni):
    score = adni.scores[:, 0].to_series()
    mixed = np.where(score > 1, "high", np.where(np.arange(587) % 2, "x", "y"))
    variables = pd.DataFrame({"split": score > 0, "partly": mixed, "same": 1.0}, score.index)
    with pytest.warns(pj.DataWarning, match=r"'split' \(perfect separation\); 'partly'.*'same'"):
        table = pj.associate(adni, variables, components=["joint_1", "brain_1"])
    assert table.loc[table["component"] == "joint_1", ["p", "q"]].isna().all(axis=None)
    assert table.loc[table["note"] == "", "q"].notna().sum() == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, x: pj.associate(fit, x.reset_index(drop=True)), "none of the subjects"),
        (lambda fit, x: pj.associate(fit, x.rename(index=str.upper)), "differ only in case"),
        (
            lambda fit, x: pj.associate(fit, x, reference={"diagnosis": "cn"}),
            "levels are 'CN', 'MCI'",
        ),
        (lambda fit, x: pj.associate(fit, x, categorical=["apoe"]), "no column 'apoe'"),
        (lambda fit, x: pj.associate(fit, x.assign(name=x.index)), "587 levels"),
        (lambda fit, x: pj.associate(fit, x, components=["joint_2"]), "no component 'joint_2'"),
        (
            lambda fit, x: pj.top_loadings(fit, "joint_1", n=3, percentile=90),
            "give n, or a percentile",
        ),
    ],
)
def test_unusable_requests_are_refused(adni, cohort, call, message):
    with pytest.raises(ValueError, match=message):
        call(adni, cohort[["diagnosis"]])


def test_top_loadings_by_count_and_percentile_are_scaled_across_blocks(adni):
    table = pj.top_loadings(adni, "joint_1", n={"cognition": 10}, percentile={"brain": 90})
    assert table["block"].value_counts().to_dict() == {"brain": 25, "cognition": 10}
    brain = adni.loadings["brain"][:, 0].to_series()
    assert list(table["feature"][10:]) == list(brain.abs().nlargest(25).index)
    np.testing.assert_allclose(table["scaled"], table["loading"] / table["loading"].abs().max())
    assert set(pj.top_loadings(adni, "brain_1")["block"]) == {"brain"}


@pytest.mark.parametrize("clusters", [None, np.arange(150) // 3])
def test_a_site_with_only_controls_leaves_the_estimate_of_the_other_sites(fit, clusters):
    table = pd.DataFrame(
        {"site": np.repeat(list("ABC"), [66, 66, 18])}, fit.scores["subject"].values
    )
    table["case"] = (np.random.default_rng(0).random(150) < 0.5) & (table["site"] != "C")
    found, expected = (
        pj.associate(fit, x, adjust=["site"], clusters=clusters) for x in (table, table[:132])
    )
    np.testing.assert_allclose(found["coefficient"], expected["coefficient"], rtol=1e-6)
    np.testing.assert_allclose(found["p"], expected["p"], rtol=1e-6 if clusters is None else 0.05)


def test_separation_within_each_site_gives_a_note_and_no_figure(fit):
    score = fit.scores[:, 0].to_series()
    table = pd.DataFrame({"site": np.arange(150) % 2}, score.index)
    table["case"] = score > table["site"] - 0.5
    with pytest.warns(pj.DataWarning, match="separation, given the adjustment"):
        assert pj.associate(fit, table, adjust=["site"], components=["joint_1"])["p"].isna().all()
