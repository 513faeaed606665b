"""The HTTP server of ``enns ui``. It serves reports, and forwards other requests to Dagster's web server.

Both share one port, so a report's link has no host and works through any tunnel to the UI.
"""

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from ..pipeline.report_links import URL_PREFIX, read_report_page
from ..registry.store.core import Store
from ..utils.exceptions import EnnsError

# The UI has no authentication, and any client can start runs that read files.
LOOPBACK = "127.0.0.1"
# Any other name may be that of a web site that has pointed its DNS record at the loopback address.
ALLOWED_HOSTS = frozenset({LOOPBACK, "localhost", "[::1]"})
BACKEND_START_TIMEOUT_SECONDS = 120
BACKEND_RETRY_INTERVAL_SECONDS = 0.2
BUFFER_SIZE = 1 << 16
REPORT_HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    # The sandbox gives the page an origin of its own, without access to Dagster's API.
    "Content-Security-Policy": "sandbox allow-scripts allow-downloads allow-modals allow-popups",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class UiServer(ThreadingHTTPServer):
    # Each request has its own connection, and a browser opens dozens at once.
    request_queue_size = 128
    # On Windows, this option would let a second server bind the same port.
    allow_reuse_address = os.name == "posix"

    def __init__(self, port: int, backend_port: int, store: Store) -> None:
        super().__init__((LOOPBACK, port), _RequestHandler)
        self.backend_port, self.store = backend_port, store

    @contextmanager
    def serve_in_thread(self) -> Iterator[None]:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()


class _RequestHandler(BaseHTTPRequestHandler):
    server: UiServer
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):  # The browser or Dagster closed the connection.
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Log no requests."""

    def route_request(self) -> None:
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or _strip_port(hosts[0]).lower() not in ALLOWED_HOSTS:
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Open the UI at {LOOPBACK} or localhost")
        elif not self.path.startswith(URL_PREFIX):
            self._forward_request()
        elif self.command in ("GET", "HEAD"):
            self._send_report()
        else:
            self.send_error(HTTPStatus.METHOD_NOT_ALLOWED)

    do_GET = do_HEAD = do_POST = do_OPTIONS = route_request

    def _send_report(self) -> None:
        try:
            page = read_report_page(self.server.store, self.path.partition("?")[0])
        except KeyError, EnnsError:
            self.send_error(HTTPStatus.NOT_FOUND, explain="The store has no intact report at this URL")
            return
        self.send_response(HTTPStatus.OK)
        for name, value in {**REPORT_HEADERS, "Content-Length": str(len(page))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(page)

    def _forward_request(self) -> None:
        """Pass one request, or one WebSocket session, to Dagster."""
        backend = self._connect_to_backend()
        if backend is None:
            self.send_error(HTTPStatus.BAD_GATEWAY, explain="Dagster's web server does not respond")
            return
        if "Upgrade" not in self.headers:
            # A further request on this connection would bypass `route_request`.
            del self.headers["Connection"]
            self.headers["Connection"] = "close"
        lines = [self.requestline, *(f"{name}: {value}" for name, value in self.headers.items()), "", ""]
        with backend:
            backend.sendall("\r\n".join(lines).encode("latin-1"))
            upload_thread = threading.Thread(target=self._copy_request_body, args=(backend,), daemon=True)
            upload_thread.start()
            try:
                while data := backend.recv(BUFFER_SIZE):
                    self.wfile.write(data)
            finally:
                _shut_down_socket(self.connection, socket.SHUT_RDWR)
                upload_thread.join()

    def _copy_request_body(self, backend: socket.socket) -> None:
        with suppress(OSError):
            while data := self.rfile.read1(BUFFER_SIZE):
                backend.sendall(data)
        _shut_down_socket(backend, socket.SHUT_WR)

    def _connect_to_backend(self) -> socket.socket | None:
        """Connect to Dagster's web server, waiting while it starts."""
        deadline = time.monotonic() + BACKEND_START_TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            with suppress(ConnectionRefusedError):
                backend = socket.create_connection((LOOPBACK, self.server.backend_port))
                backend.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                return backend
            time.sleep(BACKEND_RETRY_INTERVAL_SECONDS)
        return None


def _strip_port(host: str) -> str:
    name, _, port = host.rpartition(":")
    return name if name and port.isdecimal() else host


def _shut_down_socket(connection: socket.socket, direction: int) -> None:
    with suppress(OSError):  # The peer has already disconnected.
        connection.shutdown(direction)
