"""Saving a topic's messages as a file, for the commands that read files."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from oncewatch.job.live.topics.blocks import Messages
from oncewatch.job.live.topics.wrappers import Unwrapper
from oncewatch.job.runtime.jvm import REPLAY_OPTIONS, flink_errors, jvm
from oncewatch.job.runtime.scratch import scratch_folder
from oncewatch.job.settings import Settings, Topic
from oncewatch.job.terminal import warn
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.errors import UsageError

_PICKLE_HEAD = 7


def dump_topic(settings: Settings, topic: Topic, newest: int | None) -> tuple[Path, bool]:
    """Return a file with a line for each of the `newest` messages or all, and whether that is all.

    It uses the job's own client, so that the `kafka` section of a config means the same here.
    """
    path, log = scratch_folder() / "topic" / topic.name, scratch_folder() / "flink.log"
    path.parent.mkdir()
    rejects: list[Reject] = []
    with jvm(settings, log, REPLAY_OPTIONS) as flink, flink_errors(settings, log):
        from oncewatch.job.kafka.client import Kafka
        from oncewatch.job.runtime.environment import create_environment

        flink.connect()
        kafka = Kafka(create_environment(settings, {}), settings, "")
        kafka.check_exists(topic)
        defaults = {"isolation.level": "read_committed", "max.poll.records": "10000"}
        properties = kafka.properties(
            topic, defaults, enable_auto_commit="false", auto_offset_reset="earliest"
        )
        properties.remove("group.id")
        dump = kafka.glue.KafkaDump(properties, topic.name, newest or 1 << 62)
        with path.open("wb") as file:
            unwrapper = Unwrapper(Origin(topic.name, is_topic=True), settings.reading.maps.values())
            for messages in _blocks(dump, kafka.schemas()):
                plain, _, faults = unwrapper.unwrap(messages)
                file.writelines(_lines(plain))
                rejects += faults
        is_whole = dump.isWhole()
        dump.close()
    cause = (
        rejects
        and f"{len(rejects):,} cannot be read, first {rejects[0].source}: {rejects[0].detail}"
    )
    if not path.stat().st_size:
        raise UsageError(
            f"the topic {topic.name!r} has no messages" + f" to show: {cause}" * bool(cause)
        )
    if cause:
        warn(f"of its messages, {cause}")
    return path, is_whole


def _blocks(dump: Any, schemas: Any) -> Iterator[Messages]:
    block, has_more = scratch_folder() / "block", True
    while has_more:
        has_more = dump.writeBlock(str(block), schemas)
        yield Messages.load(block.read_bytes()[_PICKLE_HEAD:-1])


def _lines(messages: Messages) -> Iterator[bytes]:
    """A message of JSON may be laid out over several lines, or be an array of records."""
    for value in filter(None, map(bytes.strip, messages.each())):
        if value.startswith(b"[") and value.endswith(b"]"):
            with suppress(ValueError, RecursionError):
                yield b"".join(json.dumps(own).encode() + b"\n" for own in json.loads(value))
                continue
        is_json = value.startswith(b"{")
        yield (b" ".join(value.splitlines()) if is_json else value) + b"\n"
