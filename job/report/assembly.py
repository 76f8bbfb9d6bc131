"""Putting a page's data, the plotting library and its own scripts into one file."""

import base64
import hashlib
import json
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template

from plotly.offline import get_plotlyjs

from oncewatch.job.results import make_folder
from oncewatch.rules.errors import UsageError


def asset(name: str, package: str = "oncewatch.job.report") -> str:
    return (files(package) / name).read_text("utf-8")


def check_target(out: Path, flag: str) -> None:
    """Raise a UsageError if writing a page there would destroy something else."""
    if out.is_dir():
        raise UsageError(f"{out} is a folder; {flag} names the page's file")
    if out.is_file() and out.stat().st_size and out.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{out} exists and is not a page; choose another {flag}")


def write_html(out: Path, template: str, scripts: Sequence[str], data: object) -> None:
    # The policy lets only these two scripts run, and lets nothing reach the network.
    library, script = get_plotlyjs(), "\n".join(scripts)
    hashes = (base64.b64encode(hashlib.sha256(s.encode()).digest()) for s in (library, script))
    page = Template(template).substitute(
        allowed=" ".join(f"'sha256-{digest.decode()}'" for digest in hashes),
        style=asset("page.css"),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        library=library,
        script=script,
    )
    make_folder(out.parent)
    out.write_text(page, "utf-8", newline="\n")
