"""A real Alertmanager on loopback, and a receiver that keeps what it is paged with."""

import json
import re
import subprocess
from contextlib import contextmanager, suppress

import requests

from tests.support.needs import program
from tests.support.runs import eventually, free_port
from tests.support.servers import QuietHandler, listening


@contextmanager
def serving(answer, status=dict):
    """Yield the URL of a server that answers a POST with `answer(body)`'s status and headers.

    A GET has what `status` returns.
    """

    class Handler(QuietHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(status()).encode())

        def do_POST(self):
            status, headers = answer(
                json.loads(self.rfile.read(int(self.headers["content-length"])))
            )
            self.send_response(status)
            for name, value in (headers | {"content-length": "2"}).items():
                self.send_header(name, value)
            # An Alertmanager may be killed while it waits for this.
            with suppress(ConnectionError):
                self.end_headers()
                self.wfile.write(b"ok")

    with listening(Handler) as server:
        yield f"http://127.0.0.1:{server.server_port}"


class Alertmanager:
    """`route` has the timers that differ from the defaults. `pages` are the alerts it sent on."""

    def __init__(self, folder, **route):
        self._binary = program("prometheus-alertmanager")
        self._folder = folder
        self._address = f"127.0.0.1:{free_port()}"
        self._process = None
        self._receiver = serving(lambda body: self.pages.extend(body["alerts"]) or (200, {}))
        self.url, self.pages = f"http://{self._address}", []
        receiver = {"name": "pager", "webhook_configs": [{"url": self._receiver.__enter__()}]}
        config = {"route": {"receiver": "pager", **route}, "receivers": [receiver]}
        folder.mkdir()
        (folder / "config.yaml").write_text(json.dumps(config))

    def start(self):
        flags = [f"--web.listen-address={self._address}", "--cluster.listen-address="]
        flags += [f"--config.file={self._folder}/config.yaml", f"--storage.path={self._folder}"]
        self._process = subprocess.Popen([self._binary, *flags], stderr=subprocess.DEVNULL)
        eventually(lambda: self.firing() is not None)
        return self

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def close(self):
        self.stop()
        self._receiver.__exit__(None, None, None)

    def firing(self):
        with suppress(requests.RequestException):
            return requests.get(f"{self.url}/api/v2/alerts", timeout=5).json()
        return None

    def failed_notifications(self):
        """How many its receiver has not taken, since it last started."""
        metrics = requests.get(f"{self.url}/metrics", timeout=5).text
        found = re.findall(r"^alertmanager_notifications_failed_total.* (\d+)$", metrics, re.M)
        return sum(map(int, found))

    def paged(self):
        return {page["labels"].get("incident") for page in self.pages if page["status"] == "firing"}
