"""Whether a live job's input has what its rules need, as far as that can be told beforehand."""

from contextlib import suppress
from pathlib import Path

from oncewatch.job.inputs import list_files, own_files
from oncewatch.job.live.topics.messages import MessageDecoder
from oncewatch.job.plan import Plan
from oncewatch.job.reading.advice.errors import advised
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.settings import Settings
from oncewatch.rules.errors import UsageError

_TRIED_FILES = 3


def check_topics(settings: Settings, plan: Plan) -> None:
    """Refuse a column that no line can have, which would be a restart loop in the job."""
    for topic in settings.topics[:1]:
        MessageDecoder(topic.name, plan, settings.reading, settings.time_from)


def check_files(settings: Settings, plan: Plan, are_newest: bool = False) -> None:
    """Refuse a plan that cannot read the files, which would send them all to rejects."""
    files = [path for given in settings.paths for path in list_files(given, own_files(settings))]
    tried = (sorted(files, key=_age) if are_newest else files)[:_TRIED_FILES]
    locator, errors = plan.locator(), []
    reader = FileReader(files, settings.reading, locator, Decoder(locator), live=True)
    for path in tried:
        try:
            next(advised(reader, path), None)
        except UsageError as error:
            errors.append(error)
    if errors and len(errors) == len(tried):
        raise errors[0]


def check_fit(settings: Settings, plan: Plan, old: Plan) -> None:
    """Refuse a new plan that cannot read the input, unless the `old` one cannot either."""
    check_topics(settings, plan)
    try:
        check_files(settings, plan, are_newest=True)
    except UsageError as error:
        try:
            check_files(settings, old, are_newest=True)
        except UsageError:
            return
        raise error from None


def _age(path: Path) -> int:
    with suppress(OSError):
        return -path.stat().st_mtime_ns
    return 0
