"""The live page's server. It only reads the state folder, so it cannot disturb the job."""

import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files as package_files
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, request
from plotly.offline import get_plotlyjs
from waitress.server import create_server

from oncewatch.job.status.files import StatusFiles
from oncewatch.job.status.finding import in_order, matching
from oncewatch.job.status.health import status_of
from oncewatch.job.status.roots import ShownIncident, symptoms_of, unfolded
from oncewatch.rules.errors import UsageError

LOOPBACK = "127.0.0.1"
PORT = 9250

_MAX_ROWS = 1000
_RECENT_ROWS = 100
_OF_A_ROW = ("id", "rule", "group", "status", "time", "resolved", "severity", "value", "total")
_OPTIONAL = ("paged", "causes", "maintenance", "symptoms", "reason")
_ASSETS = {
    "page.css": ("oncewatch.job.report", "text/css"),
    "text.js": ("oncewatch.job.report", "text/javascript"),
    "tables.js": ("oncewatch.job.report", "text/javascript"),
    "address.js": ("oncewatch.job.report", "text/javascript"),
    "network.js": ("oncewatch.job.report", "text/javascript"),
    "plotly.min.js": ("plotly", "text/javascript"),
    "live.html": ("oncewatch.job.status", "text/html"),
    "live.css": ("oncewatch.job.status", "text/css"),
    "drawing.js": ("oncewatch.job.status", "text/javascript"),
    "live.js": ("oncewatch.job.status", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def create_app(files: StatusFiles, is_private: bool = True, url: str | None = None) -> Flask:
    """A private page answers only to loopback's names and its `url`'s. Otherwise any site could
    read it through its visitor's browser, by pointing a name of its own at loopback."""
    app = Flask(__name__, static_folder=None)
    app.json.sort_keys = False  # type: ignore[attr-defined]

    @app.before_request
    def check_host() -> None:
        host = urlsplit(f"//{request.host}").hostname or ""
        if is_private and not (_is_loopback(host) or host == urlsplit(url or "").hostname):
            abort(Response("This page has another name; give it with --page-url.\n", 403))

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(UsageError)
    @app.errorhandler(OSError)
    def unreadable(error: Exception) -> tuple[dict[str, Any], int]:
        return {"healthy": False, "problems": [str(error)]}, 503

    @app.get("/")
    @app.get("/<name>")
    def asset(name: str = "live.html") -> Response:
        package, kind = _ASSETS.get(name) or abort(404)
        content = (
            get_plotlyjs() if package == "plotly" else (package_files(package) / name).read_bytes()
        )
        return Response(content, mimetype=kind)

    @app.get("/api/status")
    def status() -> dict[str, Any]:
        return status_of(files, time.time_ns() // 1_000_000)

    @app.get("/api/incidents")
    def incidents() -> dict[str, Any]:
        wanted = request.args.get("search", "").strip()
        limit = max(0, min(request.args.get("limit", 100, int), _MAX_ROWS))
        found = matching(files.incidents(), wanted, files.legend()) if wanted else files.incidents()
        opened = [one for one in found if one["status"] == "opened"]
        if cause := request.args.get("cause"):
            opened = symptoms_of(cause, opened)
        elif "folded" in request.args and not wanted:
            opened = unfolded(opened)
        recent = sorted((one for one in found if "seen" in one), key=lambda one: -one["seen"])
        opened, recent = (in_order(own, request.args.get("sort", "")) for own in (opened, recent))
        lists = {"open": _rows(opened[:limit]), "recent": _rows(recent[: max(limit, _RECENT_ROWS)])}
        return {"matching": len(opened), "resolved": len(recent), **lists}

    @app.get("/api/maintenance")
    def maintenance() -> dict[str, Any]:
        now = time.time_ns() // 1_000_000
        rows = (
            own for row in files.legend().maintenance for own in row.windows(range(now, now + 1))
        )
        windows = [own._asdict() for own in sorted(rows, key=lambda row: row.end)]
        return {"in_force": len(windows), "windows": windows[:_MAX_ROWS]}

    @app.get("/api/incidents/<wanted>")
    def incident(wanted: str) -> dict[str, Any]:
        listed = files.incidents()
        found = next((one for one in listed if one["id"] == wanted), None)
        causes = set(found.get("causes", ()) if found else ())
        named = {"causes": _rows([one for one in listed if one["id"] in causes])} if causes else {}
        return {"incident": found} | named

    return app


@contextmanager
def serving(files: StatusFiles, host: str, port: int, url: str | None) -> Iterator[str]:
    """Serve in the background. Yields the page's address; port 0 is any that is free."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise UsageError(f"cannot serve the page on {host} port {port}: {error.strerror}") from None
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    app = create_app(files, _is_loopback(host), url)
    server = create_server(app, sockets=[listener], max_request_body_size=1024)
    threading.Thread(target=server.run, name="page", daemon=True).start()
    name = socket.gethostname() if host in ("0.0.0.0", "::") else host
    try:
        yield url or f"http://{f'[{name}]' if ':' in name else name}:{listener.getsockname()[1]}"
    finally:
        server.close()


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _rows(incidents: list[ShownIncident]) -> list[dict[str, Any]]:
    return [
        {name: one.get(name) for name in _OF_A_ROW} | {n: one[n] for n in _OPTIONAL if n in one}
        for one in incidents
    ]
