"""Downloads, against a server on loopback with synthetic files; and the real files' tables."""

import hashlib
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

import pmjive as pj
from pmjive.datasets import sources
from tests import support

FILES = {
    "cll_drugs.csv": b'"","H2","H1"\n"D_1",0.5,NA\n"D_2",0.25,NA\n',
    "cll_mutations.csv": b'"","H2","H1"\n"IGHV",1,0\n',
    "cll_metadata.csv": b"Sample,Gender,Age4Main,T5,treatedAfter\nH1,f,60,1,NA\nH2,m,70,2,TRUE\n",
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = FILES[self.path[1:]]
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(self.server.spoil(body))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.asked, running.spoil = [], bytes
        checksums = {name: hashlib.sha256(body).hexdigest() for name, body in FILES.items()}
        address = f"http://127.0.0.1:{running.server_port}/"
        monkeypatch.setattr(sources, "CLL", sources.Source("cll", address, checksums))
        monkeypatch.setenv("PMJIVE_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield running
        running.shutdown()


def test_files_are_downloaded_once_and_a_damaged_one_again(server, tmp_path):
    study = pj.datasets.cll()
    assert study.blocks["drugs"].to_dict("index") == {"H2": {"D_1": 0.5, "D_2": 0.25}}
    assert study.covariates["age"].tolist() == [60, 70]
    pj.datasets.cll()
    assert len(server.asked) == 3
    (tmp_path / "cll" / "cll_drugs.csv").write_text("damaged")
    pd.testing.assert_frame_equal(pj.datasets.cll().blocks["drugs"], study.blocks["drugs"])
    assert server.asked[3:] == ["/cll_drugs.csv"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(bytes.lower, "did not match its checksum"), (lambda x: x[:9], "download failed")],
)
def test_a_bad_transfer_leaves_nothing_behind(server, tmp_path, spoil, cause):
    server.spoil = spoil
    with pytest.raises(OSError, match=cause):
        pj.datasets.cll()
    assert not list((tmp_path / "cll").iterdir())
    server.spoil = bytes
    assert len(pj.datasets.cll().covariates) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs a umask")
def test_a_download_follows_the_umask(server, tmp_path):
    before = os.umask(0o002)
    try:
        pj.datasets.cll()
    finally:
        os.umask(before)
    assert {x.stat().st_mode & 0o777 for x in (tmp_path / "cll").iterdir()} == {0o664}


def test_a_server_that_falls_silent_is_given_up(server, monkeypatch):
    monkeypatch.setattr("pmjive.datasets.cache.TIMEOUT", 0.05)
    given_up = threading.Event()
    server.spoil = lambda body: b"" if given_up.wait(20) else body
    with pytest.raises(OSError, match="download failed"):
        pj.datasets.cll()
    given_up.set()


def test_without_a_network_the_error_says_what_to_put_where(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(OSError, match="put these files in") as caught:
        pj.datasets.cll()
    for text in (str(tmp_path / "cll"), *(sources.CLL.address + name for name in FILES)):
        assert text in str(caught.value)


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["aomic_piop2", "cll", "pbcseq", "fcon1000"])
def test_the_loaders_agree_with_the_shared_tables(name, monkeypatch):
    monkeypatch.setenv("PMJIVE_DATA", str(support.DATA / "downloads"))
    monkeypatch.setattr("pooch.retrieve", lambda *_, **__: pytest.fail("the cache has every file"))
    study = getattr(pj.datasets, name)()
    expected = support.real_blocks(name) | support.real_blocks(name, ["covariates"])
    found = study.blocks | {"covariates": study.covariates}
    assert set(found) == set(expected)
    for key, table in expected.items():
        pd.testing.assert_frame_equal(found[key], table, check_dtype=False, rtol=1e-5)
