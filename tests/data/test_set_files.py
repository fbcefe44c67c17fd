"""Files of feature sets are read as their authors meant them, or refused with the reason."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjive as pj
from pmjive.data.reading import feature_sets

FEATURES = {"A", "B", "C", "D", "PC 34,1"}
PLAIN = "up\tfirst\tA\tB\tC\ndown\tsecond\tD\tE\n"
SETS = [("up", "first", ["A", "B", "C"]), ("down", "second", ["D", "E"])]


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name.replace("_", "."), text)
    return data.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "sets").write_bytes(content.encode() if isinstance(content, str) else content)
        return feature_sets.read(tmp_path / "sets", FEATURES)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN + PLAIN,
        "# from a database\n" + PLAIN,
        PLAIN.replace("\t", ";"),
        '"up"\t"first"\t"A"\t"B"\t"C"\n"down"\t"second"\t"D"\t"E"',
        "up\tdown\nfirst\tsecond\nA\tD\nB\tE\nC\t\n",
        zipped(sets_gmt=PLAIN, readme_txt="About"),
        *(bz2.compress(PLAIN.encode(), level) for level in (1, 5, 9)),
    ],
)
def test_layouts(read, content):
    assert read(content) == SETS


def test_odd_characters_are_only_characters(read):
    found = read('#1, late\t"Up in cells, and\tA\tPC 34,1\nother\tna\tB,0.5\tC,1\n')
    assert found == [
        ("#1, late", '"Up in cells, and', ["A", "PC 34,1"]),
        ("other", "na", ["B", "C"]),
    ]


def test_what_is_repaired_is_said(read):
    with pytest.warns(pj.DataWarning, match="no description column"):
        assert read("up\tA\tB\tC\ndown\tD\tE\n") == [(x, "", members) for x, _, members in SETS]
    with pytest.warns(pj.DataWarning, match="same name: 'up'"):
        assert read(PLAIN.replace("down", "up")) == [SETS[0], ("up (2)", *SETS[1][1:])]
    with pytest.warns(pj.DataWarning, match="may be truncated"):
        read(PLAIN[:-8])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(PLAIN.encode())[:-9], "truncated"),
        (zipped(sets_gmt=PLAIN)[:-30], "truncated"),
        (PLAIN.encode("utf-16")[:-1], "truncated"),
        (zipped(a_gmt=PLAIN, b_gmt=PLAIN), "zip archive of 'a.gmt', 'b.gmt'"),
        ("<html>Not found, sorry</html>", "not a GMT file"),
        ("", "not a GMT file"),
    ],
    # Archives hold the time of day, and parallel workers must find the same names for the tests.
    ids=["cut gzip", "cut zip", "cut utf-16", "two files", "web page", "empty"],
)
def test_what_cannot_be_read_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_table_has_the_description_and_allows_for_covariates(tmp_path):
    blocks = pj.simulate(20, [6, 100], joint_rank=1, individual_ranks=0, random_seed=0).blocks
    batch = pd.Series(list("abcde") * 4, blocks["block1"].index)
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0, covariates=batch).fit("em")
    (tmp_path / "x.gmt").write_text("\t".join(["GO:1", "growth", *blocks["block2"].columns[:8]]))
    (row,) = pj.enrich(fit, tmp_path / "x.gmt", "block2").itertuples()
    assert row.description == "growth"
    np.testing.assert_allclose(row.p, 2 * stats.t.sf(abs(row.statistic), 20 - 5 - 1))
