"""A TCP forwarder on loopback, which does what ``ssh -L`` does to a browser's connections."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


def _copy_stream(source, target):
    with suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)


@contextmanager
def forward_port(target_port):
    """Yield a free port whose connections are forwarded to ``target_port``."""

    def forward_connection(client, *_):
        with suppress(OSError), socket.create_connection(("127.0.0.1", target_port)) as target:
            threading.Thread(target=_copy_stream, args=(client, target), daemon=True).start()
            _copy_stream(target, client)

    class Forwarder(socketserver.ThreadingTCPServer):
        daemon_threads, request_queue_size = True, 128

    with Forwarder(("127.0.0.1", 0), forward_connection) as forwarder:
        threading.Thread(target=forwarder.serve_forever, daemon=True).start()
        try:
            yield forwarder.server_address[1]
        finally:
            forwarder.shutdown()
