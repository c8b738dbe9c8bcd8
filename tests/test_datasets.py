"""The simulated portfolio, and the download of the Wisconsin data from a local stand-in server.

``recovers`` asserts that the estimates of a fit are near the true parameters.
"""

import hashlib
import http.server
import threading
from pathlib import Path

import pytest

import credfit as cf
from credfit.datasets import lgpif
from tests.helpers import recovers

CONTENT = b"PolicyNum,Freq\n120002,1\n"


def test_the_simulated_portfolio_has_the_parameters_that_it_states():
    data = cf.datasets.simulate_portfolio(20_000, 5, seed=1)
    rating = data.attrs["rating"]
    panel = {"groups": "policy"}
    frequency = cf.MVNB.from_formula(f"claims ~ {rating}", data, **panel, exposure="exposure")
    severity = cf.MVGP.from_formula(
        f"average ~ {rating}", data, **panel, counts="claims", dependence=True
    )
    recovers(frequency.fit(), data.attrs["frequency"])
    recovers(severity.fit(), data.attrs["severity"])
    spans = data.groupby("policy")["year"].agg(["min", "max"])
    assert spans.nunique().tolist() == [5, 5]
    assert data.equals(cf.datasets.simulate_portfolio(20_000, 5, seed=1))


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serve CONTENT on this computer in place of both files, and count the requests."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200)
            self.end_headers()
            self.wfile.write(self.server.content)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as local:
        local.requests = 0
        local.content = CONTENT
        threading.Thread(target=local.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(lgpif, "_BASE_URL", f"http://127.0.0.1:{local.server_port}/")
        for name, (remote, _) in lgpif._FILES.items():
            monkeypatch.setitem(lgpif._FILES, name, (remote, hashlib.sha256(CONTENT).hexdigest()))
        monkeypatch.setenv("CREDFIT_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield local
        local.shutdown()


def test_the_file_is_downloaded_once(server):
    assert [cf.datasets.fetch_lgpif()["Freq"].sum() for _ in range(2)] == [1, 1]
    assert server.requests == 1
    assert [cf.datasets.fetch_lgpif_claims()["Freq"].sum() for _ in range(2)] == [1, 1]
    assert server.requests == 2
    assert Path("lgpif_claims.csv").read_bytes() == CONTENT


def test_a_file_with_another_hash_is_not_kept(server):
    server.content += b"120003,9\n"
    with pytest.raises(cf.DataError, match="another hash"):
        cf.datasets.fetch_lgpif()
    assert not Path("lgpif.csv").exists()


def test_offline_it_says_what_to_do(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(cf.DataError, match=r"failed\. Get http.* save it as .*lgpif\.csv"):
        cf.datasets.fetch_lgpif()
