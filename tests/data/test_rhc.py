import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from odrl_torch.datasets import load_rhc, rhc
from odrl_torch.errors import InputError

CONTENT = b"""\
"","cat2","age","dth30","t3d30","swang1","ptid"
"1","NA", 70.5,"No",30,"No RHC","05"
"2","Coma",8,"Yes",2,"RHC","07"
"""


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A loopback server in place of the real one, with an empty cache."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(server.content)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.content = 0, 200, CONTENT
        monkeypatch.setattr(rhc, "_URL", f"http://127.0.0.1:{server.server_port}/rhc.csv")
        monkeypatch.setattr(rhc, "_SHA256", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_the_file_is_downloaded_once_and_again_only_if_the_cache_is_damaged(server, tmp_path):
    load_rhc()
    X, y, treatment = load_rhc()
    assert X.to_dict("list") == {"cat2": ["None", "Coma"], "age": [70.5, 8]}
    assert (y.tolist(), treatment.tolist(), server.requests) == ([1, 0], ["No RHC", "RHC"], 1)
    (tmp_path / "odrl-torch" / "rhc.csv").write_bytes(CONTENT[:-9])
    assert (len(load_rhc().X), server.requests) == (2, 2)


@pytest.mark.parametrize(
    ("status", "content", "message"), [(200, CONTENT[:-1], "SHA-256"), (404, b"", "404")]
)
def test_a_bad_download_is_not_kept(server, tmp_path, status, content, message):
    server.status, server.content = status, content
    with pytest.raises(OSError, match=message):
        load_rhc(cache_dir=tmp_path / "cache")
    assert not list(tmp_path.iterdir())


def test_a_path_needs_no_download_and_must_be_the_study(server, tmp_path):
    path = tmp_path / "mine.csv"
    path.write_bytes(CONTENT)
    assert (len(load_rhc(path).X), server.requests) == (2, 0)
    path.write_bytes(CONTENT.replace(b'"Yes"', b'""'))
    with pytest.raises(InputError, match="not the RHC study"):
        load_rhc(path)


def test_the_real_file_has_the_published_counts_and_checksum(data_dir):
    X, y, treatment = load_rhc(data_dir / "rhc.csv")
    assert (X.shape, int(X.isna().sum().sum()), round(y.mean(), 4)) == ((5735, 50), 0, 0.6656)
    assert treatment.value_counts().to_dict() == {"No RHC": 3551, "RHC": 2184}
    assert hashlib.sha256((data_dir / "rhc.csv").read_bytes()).hexdigest() == rhc._SHA256
