"""What a state folder says of the job that last ran on it."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields

from oncewatch.job.settings import Settings, Topic
from oncewatch.operators.state.codec import FORMAT
from oncewatch.rules.changes import Outline
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule

MANIFEST = "manifest.json"
LAST_CHECKPOINT = "last-checkpoint"


@dataclass
class Manifest:
    """manifest.json: which job a state folder belongs to."""

    format: int = FORMAT
    job: str = ""
    inputs: list[str] = field(default_factory=list)
    output: str = ""
    rules: dict[str, str] = field(default_factory=dict)
    """Each rule's state id by its name."""
    root: str = ""
    """Where the state folder was, which shows if it has been moved or copied."""
    own: str = ""
    """The name of its own folder in any that Flink's options give for snapshots."""
    homes: list[str] = field(default_factory=list)
    """The folders that its checkpoints and savepoints went to."""
    resumed_from: str = ""
    has_pages: bool = False
    """Whether the job has had a sink for that stream, whose state Flink will not drop."""
    has_stops: bool = False
    """The same, for a sink that `--streams` left without a topic."""

    @classmethod
    def of(cls, settings: Settings, rules: Sequence[Rule]) -> "Manifest":
        out = settings.out
        return cls(
            inputs=[f"topic {topic.name}" for topic in settings.topics] or ["files"],
            output=f"topics {out.name}.*" if isinstance(out, Topic) else "files",
            rules={rule.name: rule.state_id for rule in rules},
        )

    @classmethod
    def load(cls, stored: bytes, name: object) -> "Manifest":
        try:
            found = dict(json.loads(stored))
        except (ValueError, TypeError) as error:
            raise UsageError(f"{name} is damaged: {error}") from None
        if found.get("format") not in range(1, FORMAT + 1):
            raise UsageError(
                f"{name} is of format {found.get('format')}, and this release reads formats up "
                f"to {FORMAT}; upgrade oncewatch"
            )
        return cls(**{f.name: found[f.name] for f in fields(cls) if f.name in found})

    def dump(self) -> bytes:
        return json.dumps(asdict(self), indent=2).encode() + b"\n"

    def can_become(self, new: "Manifest") -> bool:
        """Tell whether a job may resume with other settings. Flink will not drop a sink's state."""
        return set(self.inputs) <= set(new.inputs) and self.output == new.output

    @property
    def outlines(self) -> list[Outline]:
        return [{"name": name, "matching": state_id} for name, state_id in self.rules.items()]
