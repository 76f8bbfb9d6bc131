"""An alarm history read for study: every alarm, at the locations of one level."""

from collections.abc import Iterator

from oncewatch.job.inputs import find_files, own_files
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.decoder import Decoded, Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.reading.intake import Intake, show_choices
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import meter, warn
from oncewatch.rules.errors import UsageError


def read_history(settings: Settings, plan: Plan, intake: Intake) -> Iterator[Decoded]:
    """Yield the input's blocks, then say how it was read and what was rejected."""
    if settings.topics:
        raise UsageError("this command reads files; save the topic's messages to one first")
    locator = plan.locator()
    paths = find_files(settings.paths, own_files(settings))
    reader = FileReader(paths, settings.reading, locator, Decoder(locator, every_alarm=True))
    with meter() as progress:
        yield from intake.read(reader, progress)
    show_choices(reader.choices)
    for warning in (*reader.warnings(), *intake.causes()):
        warn(warning)
