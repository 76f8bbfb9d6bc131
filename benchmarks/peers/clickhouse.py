"""The benchmark's rules in ClickHouse, as an analyst would count them. It writes only counts.

Arguments: a CSV file, the output folder, the threads, the window in milliseconds, then each rule's
alarms with commas between them. All rules have the same number of different alarms.

`sequenceCount` bounds each gap and not the whole span, so it counts more. This folds over each
cell's sorted events instead, and keeps when the latest chain that reaches each step began.
"""

import sys
from pathlib import Path

import chdb


def query(source: str, threads: int, within_ms: int, sequences: list[list[str]]) -> str:
    names, last = [name for steps in sequences for name in steps], len(sequences[0]) - 1
    assert len(set(names)) == len(names) == len(sequences) * (last + 1)
    starts = ["e.1", *(f"s.{step + 2}" for step in range(last))]
    kept = ", ".join(f"if(e.2 = {step}, {starts[step]}, s.{step + 2})" for step in range(last))
    none = ", ".join(["toInt64(0)"] * last)
    ends = f"e.2 = {last} AND e.1 - {starts[last]} <= {within_ms}"
    return f"""
        SELECT concat('r', toString(number)) AS rule, cell, arrayFold(
            (s, e) -> if({ends}, (s.1 + 1, {none}), (s.1, {kept})),
            arraySort(groupArray((time, step))), (toUInt64(0), {none})).1 AS count
        FROM (
            SELECT time, cell, transform(alarm, {names}, range({len(names)}), 0) AS place,
                intDiv(place, {last + 1}) AS number, place % {last + 1} AS step
            FROM file('{source}', CSVWithNames, 'time Int64, alarm String, cell String')
            WHERE alarm IN {tuple(names)})
        GROUP BY number, cell HAVING count > 0
        SETTINGS max_threads = {threads}, output_format_json_quote_64bit_integers = 0"""


if __name__ == "__main__":
    source, out, threads, within_ms, *rules = sys.argv[1:]
    text = query(source, int(threads), int(within_ms), [rule.split(",") for rule in rules])
    (folder := Path(out, "frequencies")).mkdir(parents=True)
    (folder / "part-0").write_bytes(chdb.query(text, "JSONEachRow").bytes())
