"""Downloading the chemical data, from a stand-in on loopback."""

import hashlib
import http.server
import threading

import pandas as pd
import pytest
import rdata
from helpers import normal_sample

from tsgs.core.errors import FileError
from tsgs.paper import chemical_data


@pytest.fixture
def server(tmp_path, monkeypatch):
    if not hasattr(rdata, "write_rda"):
        pytest.skip("This version of rdata only reads")
    rdata.write_rda(
        tmp_path / "made.rda", {"geochem": pd.DataFrame(normal_sample(53, 20)[0]).add_prefix("V")}
    )
    content = (tmp_path / "made.rda").read_bytes()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(self.server.spoil(content))

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests, running.spoil = 0, bytes
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(
            chemical_data, "URL", f"http://127.0.0.1:{running.server_port}/geochem.rda"
        )
        monkeypatch.setattr(chemical_data, "SHA256", hashlib.sha256(content).hexdigest())
        monkeypatch.setattr(chemical_data, "cache_root", lambda: tmp_path / "cache")
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield running
        running.shutdown()


def test_it_downloads_once_and_only_when_asked(server):
    assert chemical_data.chemical_data(None, download=False) is None
    assert server.requests == 0
    for download in (True, True, False):
        assert chemical_data.chemical_data(None, download).shape == (53, 20)
    assert server.requests == 1


@pytest.mark.parametrize(
    ("spoil", "message"), [(lambda b: b[::-1], "SHA-256"), (lambda b: b[:100], "Cannot download")]
)
def test_a_wrong_or_cut_file_is_not_kept(server, tmp_path, spoil, message):
    server.spoil = spoil
    with pytest.raises(FileError, match=message):
        chemical_data.chemical_data(None, download=True)
    assert list(tmp_path.glob("cache/*")) == []


def test_a_wrong_proxy_setting_is_no_wrong_hash(server, monkeypatch):
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("NO_PROXY", "")
    monkeypatch.setenv("http_proxy", "http://")  # which names no host, so nothing is contacted
    with pytest.raises(FileError, match=r"Cannot download .* proxy"):
        chemical_data.chemical_data(None, download=True)


def test_a_server_that_stalls_is_given_up(server, monkeypatch):
    monkeypatch.setattr(chemical_data, "TIMEOUT", 0.1)
    server.spoil = lambda content: threading.Event().wait(0.5) or b""
    with pytest.raises(FileError, match="Cannot download"):
        chemical_data.chemical_data(None, download=True)
