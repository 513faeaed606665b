"""The server of ``enns ui``, in front of a stub for Dagster's web server."""

import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from enns_pipeline.cli.ui_server import LOOPBACK, UiServer
from enns_pipeline.registry.store.core import Store


class EchoHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(201)
        self.end_headers()
        self.wfile.write(self.path.encode() + body)


@pytest.fixture(scope="module")
def send_request(session_run):
    store = Store(str(session_run[0].home / "store"))
    with HTTPServer((LOOPBACK, 0), EchoHandler) as backend, UiServer(0, backend.server_port, store) as server:
        threading.Thread(target=backend.serve_forever, daemon=True).start()

        def send(path, host="localhost:8080", body=None):
            with closing(HTTPConnection(LOOPBACK, server.server_port, timeout=60)) as connection:
                connection.request("POST" if body else "GET", path, body, {"Host": host})
                response = connection.getresponse()
                return response.status, response.read(), response.headers

        with server.serve_in_thread():
            yield send
        backend.shutdown()


@pytest.mark.parametrize("host", ["localhost:8080", "127.0.0.1", "[::1]:3000"])
def test_report_is_served_in_sandbox_through_any_local_port(send_request, session_run_result, host):
    status, body, headers = send_request("/reports/one/v1", host)
    assert (status, body) == (200, Path(session_run_result["report"]).read_bytes())
    assert headers["Content-Security-Policy"].startswith("sandbox ")
    assert b"s1_17" not in body


@pytest.mark.parametrize("host", ["example.test", "localhost.example.test:3000", ""])
@pytest.mark.parametrize(("path", "body"), [("/reports/one/v1", None), ("/graphql", b"{}")])
def test_other_host_is_forbidden(send_request, host, path, body):
    assert send_request(path, host, body)[0] == 403


@pytest.mark.parametrize(
    "path",
    [
        "",
        "one/v2",
        "one/v1-samples",
        "one/v1/report.json",
        "one/v1/../v1-samples/predictions.csv",
        "../v1",
        "..%2Fcohorts%2Fone/v1",
        "one%00/v1",
    ],
)
def test_nothing_else_of_store_is_served(send_request, path):
    assert send_request(f"/reports/{path}")[0] == 404


def test_other_requests_are_forwarded_with_their_body(send_request):
    body = b"x" * 300_000
    assert send_request("/graphql?op=1", body=body)[:2] == (201, b"/graphql?op=1" + body)
