"""The page of findings: what it says, what it withholds, and how a real browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pmjive as pj
from pmjive.anatomy import atlases
from tests.benchmarks.replication import correlated_sets

MARKUP = "<script>x</script><b id=injected>&amp;"
BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


def written(result, folder, **options):
    return pj.write_report(result, folder / "page.html", **options).read_text(encoding="utf-8")


def text_of(page):
    bare = re.sub(r"<style>.*?</style>|<[^>]+>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(bare).split())


@pytest.fixture(scope="module")
def genes():
    """Markup in a block's name, a feature's, a variable's and a set's."""
    blocks, sets = correlated_sets(0, 400)
    blocks = {"genes": blocks["genes"], MARKUP: blocks["other"].add_prefix(MARKUP + "w" * 40)}
    report = pj.cross_validate(pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0), 2, splits=1)
    score = report.fit.scores[:, 0].to_series() + np.random.default_rng(0).normal(size=400)
    variables = pd.DataFrame({MARKUP: score, "group": np.where(score > 0, "ill", "well")})
    return report, {"variables": variables, "sets": sets | {MARKUP: sets["set0"][:10]}}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """People with names, at sites, with an outcome and a code for missing."""
    options = {"visits": 3, "sites": 2, "outcome": "survival", "random_seed": 0}
    data = pj.simulate(60, {"a": 8, "b": 6}, joint_rank=1, individual_ranks=0, **options)
    who = data.design | {"person": data.design["person"].map("patient-{}".format)}
    with pytest.warns(pj.DataWarning, match="no data in any block|set aside"):
        model = pj.ProJIVE(
            data.blocks | {"b": data.blocks["b"].assign(flat=1.0)}, **who, outcome=data.outcome
        )
    return written(pj.cross_validate(model, 2, splits=1), tmp_path_factory.mktemp("cohort"))


@pytest.mark.slow
def test_it_leads_with_the_finding_and_has_the_reports_figures(genes, tmp_path):
    (report, options), fit = genes, genes[0].fit
    text, row = text_of(written(report, tmp_path, **options)), report.components.iloc[0]
    assert "1 of 1 shared component held" in text[: text.index("Who has which data")]
    assert f"Stability {row['stability']:.2f}" in text
    assert f"r = {row['correlation']:.2f}" in text
    loadings = fit.loadings["genes"][:, 0].to_series()
    best = loadings.abs().idxmax()
    r = loadings[best] / np.sqrt(loadings[best] ** 2 + float(fit.noise_variance["genes"][0]))
    assert f"{best} {r:+.2f}" in text
    assert "group: ill rather than well where the score is high" in text
    assert f"{MARKUP}: higher where the score is high" in text
    assert re.search(r"set0, (up|down) in genes", text)
    assert "set5," not in text
    assert f"pmjive {pj.__version__}" in text
    assert "Nothing was cross-validated" not in text


@pytest.mark.slow
def test_a_fit_alone_and_a_fit_that_shares_nothing_say_so(tmp_path):
    data = pj.simulate(100, [10, 10], joint_rank=0, individual_ranks=1, random_seed=0)
    report = pj.cross_validate(pj.ProJIVE(data.blocks), 2, splits=1)
    assert "were not shown to share anything" in text_of(written(report, tmp_path))[:300]
    report.fit.save(tmp_path / "fit.nc", include_subjects=False)
    text = text_of(written(pj.load(tmp_path / "fit.nc"), tmp_path))
    assert "Nothing was cross-validated" in text[:200]
    assert "was not checked against the data" in text
    noise = pj.ProJIVE(list(np.random.default_rng(0).normal(size=(2, 60, 5))))
    assert "0 components" in text_of(written(pj.cross_validate(noise, 2, splits=1), tmp_path))


@pytest.mark.slow
def test_a_cohort_gets_its_sections_and_its_warnings(cohort):
    text = text_of(cohort)
    for words in (
        "their forecasts",
        "at each site",
        "Survival by held-out risk",
        "'flat' (constant)",
    ):
        assert words in text
    assert "patient-" not in cohort
    assert not re.findall(r"""(?:src|href)=["'](?!data:|#)|url\(|@import|<script|<link""", cohort)


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
@pytest.mark.parametrize(
    "label", ["O'Neill {}".format, lambda i: 70_000 + i, lambda i: (70_000 + i, "v")]
)
def test_subjects_are_named_only_when_asked(label, tmp_path):
    blocks = pj.simulate(60, [8, 8], joint_rank=1, individual_ranks=0, random_seed=0).blocks
    blocks = [x.set_axis(pd.Index(map(label, range(60)))) for x in blocks.values()]
    blocks[0].iloc[[3, 4]] = np.nan
    blocks[0].iloc[7] *= 40
    fit, named = pj.ProJIVE(blocks).fit(), r"Neill|700\d\d"
    assert re.search(named, text_of(written(fit, tmp_path, subject_labels=True)))
    text = text_of(written(fit, tmp_path))
    assert not re.search(named, text)
    assert "Block 'block1' has 2 empty rows" in text


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
@pytest.mark.parametrize("table", ["block", "outcome"])
def test_a_label_that_another_table_has_as_a_number_is_withheld(table, tmp_path):
    blocks = pj.simulate(60, [5, 5], joint_rank=1, individual_ranks=0, random_seed=0).blocks
    a, b = (x.set_axis([str(770_001 + i) for i in range(60)]) for x in blocks.values())
    mixed = b.set_axis(pd.Index([*b.index[:-5], *map(int, b.index[-5:])], dtype=object))
    outcome = mixed.iloc[:, 0] + a.iloc[:, 0].to_numpy() if table == "outcome" else None
    fit = pj.ProJIVE([a, mixed if table == "block" else b], outcome=outcome).fit()
    text = text_of(written(fit, tmp_path))
    assert "5 subject labels that nearly match" in text
    assert not re.search(r"7700\d\d", text)


def test_what_is_shared_is_reconciled_with_what_is_predicted(tmp_path):
    """Block a is nearly all shared, but three noisy features measure that score badly."""
    rng = np.random.default_rng(0)
    score = rng.normal(size=(2000, 1))
    blocks = {
        "a": score + 0.2 * rng.normal(size=(2000, 6)),
        "b": score + rng.normal(size=(2000, 3)),
    }
    report = pj.cross_validate(pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0), 2, splits=1)
    text = text_of(written(report, tmp_path))
    figures = re.search(r"expects to predict (\d+)% of a, of which (\d+)% is shared", text)
    assert int(figures[2]) == pytest.approx(100 / 1.04, abs=1)
    assert int(figures[1]) == pytest.approx(100 / 1.04 * 3 / 4, abs=2)
    assert int(figures[1]) == pytest.approx(100 * float(report.r2[0]), abs=2)


def test_the_page_says_what_it_could_not_draw_or_find(genes, tmp_path):
    regions = [f"lh_{x}" for x in atlases.cortex(None, None)[0].names[5:10]]
    blocks = pj.simulate(80, [10, 6], joint_rank=1, individual_ranks=0, random_seed=0).blocks
    blocks["block1"].columns = [f"{x}_{kind}" for x in regions for kind in ("thickness", "area")]
    text = text_of(written(pj.ProJIVE(blocks).fit(), tmp_path))
    assert re.search("'block1' is not drawn on a brain.* all of one region", text)
    features = genes[0].fit.loadings["genes"]["feature"].values
    sets = {"few": [*features[:6], *(x.upper() for x in features[6:])]}
    with pytest.warns(pj.DataWarning, match="Only 6 of the sets'"):
        assert "They differ in letter case" in text_of(written(genes[0], tmp_path, sets=sets))


@pytest.mark.slow
def test_regions_are_drawn_on_the_brain(tmp_path):
    regions = [f"lh_{x}" for x in atlases.cortex(None, None)[0].names[5:15]]
    blocks = pj.simulate(80, [10, 6], joint_rank=1, individual_ranks=0, random_seed=0).blocks
    blocks["block1"].columns = regions
    assert re.findall(
        r'alt="The loadings on (\w+)', written(pj.ProJIVE(blocks).fit(), tmp_path)
    ) == ["block1"]


def test_bad_arguments_leave_an_earlier_page_as_it_was(genes, tmp_path):
    (path := tmp_path / "page.html").write_text("earlier")
    with pytest.raises(TypeError, match=r"cross_validate\(model\) or model.fit\(\)"):
        pj.write_report({}, path)
    with pytest.raises(ValueError, match="features"):
        pj.write_report(genes[0], path, sets={"set": ["unknown1", "unknown2", "unknown3"]})
    with pytest.raises(FileNotFoundError, match="a folder that exists"):
        pj.write_report(genes[0], tmp_path / "absent" / "page.html")
    assert path.read_text() == "earlier"


_MEASURE = """<script>onload = () => document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => image.naturalWidth),
    injected: page.querySelectorAll("#injected, script").length,
    title: page.querySelector("h1").innerText,
  })))</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_shows_it_whole_on_a_phone_and_on_a_desk(genes, cohort, tmp_path):
    pages = [written(genes[0], tmp_path, **genes[1]), cohort]
    frames = [
        f'<iframe width="{width}" srcdoc="{html.escape(page)}"></iframe>'
        for width in (340, 1200)
        for page in pages
    ]
    (path := tmp_path / "frames.html").write_text(
        "<meta charset=utf-8>" + "".join(frames) + _MEASURE, "utf-8"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{x}" for x in flags.split()), f"--user-data-dir={tmp_path / 'user'}"]
    shown = subprocess.run(
        [*command, path.as_uri()], capture_output=True, text=True, timeout=120, check=True
    )
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown.stdout, re.DOTALL)[1]))
    assert [(x["overflow"], x["injected"]) for x in found] == [(0, 0)] * 4
    assert found[0]["title"] == f"What genes and {MARKUP} share"
    assert len(found[1]["images"]) >= 5
    assert min(found[1]["images"]) > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")
def test_a_posterior_gives_the_page_its_intervals_and_its_warnings(genes, tmp_path):
    report, options = genes
    posterior = report.fit.sample(40, tune=20, chains=2, random_seed=0)
    text = text_of(written(report, tmp_path, posterior=posterior, **options))
    shares = posterior.variance_explained.sel(block="genes").sum("component")
    low, high = shares.quantile([0.05, 0.95]).values
    assert f"shared by all {float(shares.mean()):.1%} ({low:.1%} to {high:.1%})" in text
    assert "sampled (Gibbs) in 2 chains of 40 draws" in text
    assert "The effective size falls to" in text
    assert "held in subjects that the fit had not seen" in text
    other = pj.ProJIVE(correlated_sets(0, 400)[0], joint_rank=2, individual_ranks=0).fit("em")
    with pytest.raises(ValueError, match="other components than the fit"):
        written(other, tmp_path, posterior=posterior)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")
def test_a_posterior_of_a_cohort_makes_a_page_by_itself(tmp_path):
    options = {"visits": 3, "sites": 2, "outcome": "survival", "random_seed": 0}
    data = pj.simulate(40, {"a": 8, "b": 6}, joint_rank=1, individual_ranks=0, **options)
    fit = pj.ProJIVE(data.blocks, **data.design, outcome=data.outcome).fit()
    text = text_of(written(fit.sample(8, tune=8, chains=1, random_seed=0), tmp_path))
    assert "Nothing was cross-validated" in text
    assert "posterior means, with 90% intervals" in text
    assert "nan" not in text.split()
