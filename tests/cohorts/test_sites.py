"""Several sites: their effects, their noise, and sites that the fit never saw."""

import numpy as np
import pandas as pd
import pytest

import pmjive as pj

RANKS = {"joint_rank": 1, "individual_ranks": 0}


@pytest.fixture(scope="module")
def scanners():
    """Sites 0 to 13 of 30 people and 14 to 19 of three. Their effects lie partly along the
    loadings, their people differ in age, and site 0 has three times the others' noise."""
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(20), [30] * 14 + [3] * 6)
    scores, shift = rng.normal(size=(len(site), 1)), rng.normal(size=(20, 1))
    age, blocks = rng.normal(shift[site, 0]), {}
    for name in "ab":
        effects = rng.normal(0, 0.5, (20, 15))[site] + 0.5 * age[:, None]
        noise = rng.normal(size=(len(site), 15)) * np.where(site, 1, 3)[:, None]
        blocks[name] = pd.DataFrame(
            (scores + shift[site]) * rng.uniform(0.5, 1.5, 15) + effects + noise
        )
    return blocks, pd.DataFrame({"site": site, "age": age, "score": scores[:, 0]})


@pytest.fixture(scope="module")
def fit(scanners):
    """Without the sites 9 to 13."""
    blocks, who = scanners
    old = who[~who["site"].between(9, 13)]
    given = {name: x.loc[old.index] for name, x in blocks.items()}
    return pj.ProJIVE(given, site=old["site"], covariates=old[["age"]]).fit()


def test_site_effects_stay_out_of_the_scores_and_the_covariates(scanners, fit):
    who = scanners[1].loc[fit.scores["subject"]]
    assert fit.ranks["joint_rank"] == fit.scores.sizes["component"] == 1
    assert np.corrcoef(fit.scores[:, 0], who["score"])[0, 1] > 0.9
    assert fit.preprocessing["a"]["coefficients"].mean() == pytest.approx(0.5, abs=0.12)


def test_a_noisy_site_gets_wide_intervals(scanners, fit):
    sd = fit.reconstruct("a")["sd"].mean("feature").to_pandas().groupby(scanners[1]["site"]).mean()
    assert sd[0] / sd[1] == pytest.approx(3, rel=0.15)


def test_a_small_sites_effects_are_drawn_towards_zero(scanners, fit):
    """So the mean of its residuals is not 0, as it would be with site as a covariate."""
    left = fit.decompose("a")["residual"].to_pandas().groupby(scanners[1]["site"]).mean()
    assert (left.loc[14:] ** 2).mean(axis=None) > 0.1
    assert (left.loc[1:8] ** 2).mean(axis=None) < 0.01


def test_a_new_sites_effects_are_learnt_from_its_rows(scanners, fit):
    blocks, who = scanners
    new = who[who["site"].between(9, 13)]

    def given(rows):
        some = {name: x.loc[rows.index] for name, x in blocks.items()}
        return {"blocks": some, "site": rows["site"], "covariates": rows[["age"]]}

    together, alone = fit.transform(**given(new)), fit.transform(**given(new[::30]))
    assert np.corrcoef(together["estimate"][:, 0], new["score"])[0, 1] > 0.9
    assert (alone["sd"] > 1.5 * together["sd"][::30]).all()
    guess = fit.predict(target="b", **given(new))
    covered = abs(guess["estimate"] - blocks["b"].loc[new.index].to_numpy()) < 1.645 * guess["sd"]
    assert 0.88 < covered.mean() < 0.97  # a new site might have been as noisy as site 0
    known = fit.predict(target="b", **given(new) | {"site": new["site"] - 8})
    assert (guess["sd"].mean() > 1.05 * known["sd"].mean()).all()


def test_whole_sites_are_held_out(scanners):
    blocks, who = scanners
    model = pj.ProJIVE(blocks, **RANKS, site=who["site"], covariates=who[["age"]])
    report = pj.cross_validate(model, 3, clusters=who["site"], splits=1, n_jobs=1)
    assert (report.fold.groupby(who["site"]).nunique() == 1).all()
    assert np.corrcoef(report.scores[:, 0], who["score"])[0, 1] > 0.9
    model = pj.ProJIVE(blocks, **RANKS, covariates=who["site"].astype("category"))
    with pytest.warns(pj.DataWarning, match="whole levels of the covariate 'site'.*site="):
        pj.cross_validate(model, 3, clusters=who["site"], splits=1, n_jobs=1)


def test_a_person_who_moves_is_kept_in_one_fold(study):
    site = study.design["site"].copy()
    site["s1_v3"] = site[site != site["s1_v1"]].iloc[0]
    model = pj.ProJIVE(study.blocks, **RANKS, **study.design | {"site": site})
    with pytest.warns(pj.DataWarning, match="splits the rows of 's1'"):
        report = pj.cross_validate(model, 2, clusters=site, splits=1, n_jobs=1)
    assert report.fold["s1_v3"] == report.fold["s1_v1"]


@pytest.mark.parametrize("kind", ["number", "level", "one level"])
def test_a_covariate_that_follows_the_sites_is_named(scanners, kind):
    blocks, who = scanners
    columns = {
        "number": who["site"] % 3 + who["score"] / 10,
        "level": (who["site"] > 5).map({True: "3T", False: "1.5T"}),
        "one level": pd.Series(
            np.where(who["site"] == 2, "x", np.where(who["score"] > 0, "y", "z"))
        ),
    }
    detail = r"\(at 'x'\) " * (kind == "one level")
    with pytest.warns(pj.DataWarning, match=f"'field' {detail}hardly varies within sites"):
        pj.ProJIVE(blocks, site=who["site"], covariates=columns[kind].rename("field"))


def test_one_site_and_a_site_for_each_row(scanners):
    blocks, who = scanners
    one, none = (
        pj.ProJIVE(blocks, **RANKS, noise="pooled", site=x).fit() for x in (0 * who["site"], None)
    )
    np.testing.assert_allclose(one.scores, none.scores, atol=0.05)
    with pytest.warns(pj.DataWarning, match="If it is an identifier"):
        pj.ProJIVE(blocks, site=who.index)
