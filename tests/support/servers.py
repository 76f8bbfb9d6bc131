"""HTTP servers on loopback, for the stand-ins of other services."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class QuietHandler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        """Say nothing."""


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024
    """With the default of 5, many in a burst of Alertmanager's notifications fail."""


@contextmanager
def listening(handler, tls=None):
    """Yield a running server. `tls` is an `SSLContext`."""
    with _Server(("127.0.0.1", 0), handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
