"""The results folder."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from oncewatch.rules.errors import UsageError

STREAMS = ("frequencies", "incidents", "rejects", "stops", "pages")
SUMMARY = "summary.json"
REPORT = "report.html"
LEGEND = "legend.json"
LOG = "flink.log"
DAY = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"
"""The name of a stream's folder for one day, as a glob."""
RESULT_NAMES = (*STREAMS, SUMMARY, LEGEND, LOG, REPORT)


def part_files(out: Path, stream: str) -> list[Path]:
    """Return the committed part files. Flink keeps the others hidden."""
    own = (path for path in (out / stream).glob("[!.]*") if not path.is_dir())
    return sorted([*own, *(out / stream).glob(f"{DAY}/part-*.jsonl")])


def read_records(out: Path, stream: str, status: str = "") -> Iterator[dict[str, Any]]:
    """Yield the records that a job has written, or only those with a `status`."""
    sign = f'"status": "{status}"'.encode() * bool(status)
    for path in part_files(out, stream):
        with path.open("rb") as file:
            # One call for many lines takes half the time.
            while lines := file.readlines(1 << 20):
                records = json.loads(b"[%s]" % b",".join(own for own in lines if sign in own))
                yield from (own for own in records if not status or own["status"] == status)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"cannot use {path} as a folder: {error.strerror}") from None


def refuse_earlier_results(out: Path) -> None:
    if (out / SUMMARY).exists() or any(part_files(out, stream) for stream in STREAMS):
        raise holds_earlier_results(out)


def holds_earlier_results(out: object) -> UsageError:
    return UsageError(f"{out} holds earlier results; choose another --out, or give --overwrite")


def clear_results(out: Path, streams: Collection[str] = STREAMS) -> None:
    """Remove what a run wrote, and nothing else."""
    for name in (SUMMARY, REPORT):
        (out / name).unlink(missing_ok=True)
    for stream in STREAMS:
        if stream in streams and stream not in ("stops", "pages"):
            make_folder(out / stream)
        for pattern in ("part-*", ".part-*", f"{DAY}/part-*.jsonl", f"{DAY}/.part-*"):
            for path in (out / stream).glob(pattern):
                path.unlink()


def write_json(path: Path, value: object) -> None:
    text = json.dumps(value, indent=2, ensure_ascii=False) + "\n"
    write_bytes(path, text.encode("utf-8", "replace"))


def write_bytes(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new."""
    draft = path.with_name(f".{path.name}.tmp")
    draft.write_bytes(content)
    draft.replace(path)
