"""Random events, written in random forms, are read back as the same events."""

import csv
import gzip
import io
import json
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from oncewatch.operators.batches.events import digest
from tests.support.runs import Reading, write_rules

ZONE = "Asia/Kolkata"
SITES = ["007", "7", "NA", "贵阳-02", "a,b", 'say "x"', "x;y|z", "two\nlines", "1.10"]
ALARMS = ["low voltage", "fan fault", "基站退服"]

TIME_FORMS = {
    "iso": lambda t: t.isoformat(),
    "local": lambda t: t.replace(tzinfo=None).isoformat(" "),
    "seconds": lambda t: f"{t.timestamp():.3f}",
    "milliseconds": lambda t: round(t.timestamp() * 1000),
    "nanoseconds": lambda t: round(t.timestamp() * 1000) * 10**6,
    "day first": lambda t: t.strftime("%d.%m.%Y %H:%M:%S.%f"),
    "month first": lambda t: t.strftime("%m/%d/%Y %I:%M:%S.%f %p"),
    "month name": lambda t: t.strftime("%d %b %Y %H:%M:%S.%f %z"),
    "cell": lambda t: t.replace(tzinfo=None),
}


def as_text(draw, text):
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "gbk"]))
    data = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"]))).encode(encoding)
    return gzip.compress(data) if draw(st.booleans()) else data


def as_csv(draw, header, rows):
    file = io.StringIO()
    separator, quoting = draw(st.sampled_from(",;\t|")), draw(st.sampled_from([0, 1]))
    title = [["Alarm report"], []] if draw(st.booleans()) else []
    writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator="\n")
    writer.writerows([*title, header, *rows])
    return as_text(draw, file.getvalue())


def as_json(draw, header, rows):
    objects = [dict(zip(header, row, strict=True)) for row in rows]
    options = {"default": str, "ensure_ascii": draw(st.booleans())}
    if draw(st.booleans()):
        return as_text(draw, json.dumps(objects, indent=draw(st.none() | st.just(2)), **options))
    return as_text(draw, "\n".join(json.dumps(item, **options) for item in objects))


def as_parquet(draw, header, rows):
    pq.write_table(pa.table(list(map(list, zip(*rows, strict=True))), header), file := io.BytesIO())
    return file.getvalue()


def cells(rows):
    """A spreadsheet's numbers hold only 15 digits."""
    return [[str(c) if isinstance(c, int) and c > 10**15 else c for c in row] for row in rows]


def as_xlsx(draw, header, rows):
    book = openpyxl.Workbook()
    for row in [header, *cells(rows)]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_xls(draw, header, rows):
    sheet = (book := xlwt.Workbook()).add_sheet("alarms")
    for number, row in enumerate([header, *cells(rows)]):
        for column, cell in enumerate(row):
            sheet.write(number, column, str(cell) if isinstance(cell, datetime) else cell)
    book.save(file := io.BytesIO())
    return file.getvalue()


events = st.tuples(st.integers(10**12, 2 * 10**12), st.sampled_from(ALARMS), st.sampled_from(SITES))
SHOWS_THE_ORDER = (1_711_029_730_000, "基站退服", "贵阳-02")


@settings(max_examples=400)
@given(st.lists(events, max_size=8), st.sampled_from([1, 15]), st.data())
def test_events_come_back_the_same(tmp_path_factory, some, copies, data):
    written = [*some, SHOWS_THE_ORDER] * copies
    form = TIME_FORMS[data.draw(st.sampled_from(list(TIME_FORMS)))]
    order = data.draw(st.permutations(range(3)))
    header = [data.draw(st.sampled_from(["time", "Event Time"])), "Alarm Name", " SITE"]
    epoch = datetime(1970, 1, 1, tzinfo=timezone.utc)
    rows = [
        (form((epoch + timedelta(milliseconds=ms)).astimezone(ZoneInfo(ZONE))), alarm.upper(), site)
        for ms, alarm, site in written
    ]
    header, *rows = [[row[i] for i in order] for row in [header, *rows]]
    write = data.draw(st.sampled_from([as_csv, as_csv, as_json, as_parquet, as_xlsx, as_xls]))
    folder = tmp_path_factory.mktemp("form")
    (folder / "alarms").write_bytes(write(data.draw, header, rows))
    rule = {"name": "r", "sequence": ALARMS, "within": "1m", "by": "site"}

    reading = Reading(write_rules(folder / "rules.yaml", rule), folder / "alarms", timezone=ZONE)
    read_back = [
        (time, alarm, json.loads(block.batch.keys(0)[place].as_py())["site"])
        for block in reading.blocks
        for (time, alarm, _, _), place in zip(
            block.batch.events.tolist(), block.batch.slot_numbers, strict=True
        )
    ]
    assert read_back == [(ms, digest(alarm), site) for ms, alarm, site in written]
