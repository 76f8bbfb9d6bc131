"""Alarms from a table of the Table API, and results as tables with typed columns."""

from typing import Any

from pyflink.datastream import DataStream
from pyflink.java_gateway import get_gateway
from pyflink.table import Schema, StreamTableEnvironment, Table

from oncewatch.rules.errors import UsageError

_TIME, _PLACE = "TIMESTAMP_LTZ(3)", "MAP<STRING, STRING>"

COLUMNS = {
    "frequencies": {
        "rule": "STRING",
        "location": _PLACE,
        "count": "BIGINT",
        "exact": "BOOLEAN",
        "start": _TIME,
        "end": _TIME,
        "times": f"ARRAY<{_TIME}>",
        "rule_version": "STRING",
        "group": _PLACE,
    },
    "incidents": {
        "id": "STRING",
        "rule": "STRING",
        "group": _PLACE,
        "status": "STRING",
        "time": _TIME,
        "severity": "STRING",
        "value": "BIGINT",
        "total": "BIGINT",
        "condition": "STRING",
        "locations": f"ARRAY<{_PLACE}>",
        "rule_version": "STRING",
        "peak": "BIGINT",
        "peak_time": _TIME,
        "reason": "STRING",
    },
    "stops": {
        "rule": "STRING",
        "location": _PLACE,
        "time": _TIME,
        "inclusive": "BOOLEAN",
        "rule_version": "STRING",
    },
    "rejects": dict.fromkeys(["reason", "detail", "source", "record"], "STRING"),
    "pages": {
        "id": "STRING",
        "rule": "STRING",
        "group": _PLACE,
        "status": "STRING",
        "time": _TIME,
        "node": "STRING",
        "causes": "ARRAY<STRING>",
        "maintenance": "BOOLEAN",
    },
}
"""By a stream's name, the SQL type of each field that its records can have."""

TIME_FIELDS = {"frequencies": "end", "incidents": "time", "stops": "time", "pages": "time"}
"""By a stream's name, the field that is its records' timestamp."""


def stream_of(table: Table) -> DataStream:
    """Return a table's rows, with its time attribute as their timestamps."""
    checks = _table_package().types.logical.utils.LogicalTypeChecks
    types = table._j_table.getResolvedSchema().getColumnDataTypes()
    logical_types = (data_type.getLogicalType() for data_type in types)
    if not any(
        checks.canBeTimeAttributeType(t) and checks.isRowtimeAttribute(t) for t in logical_types
    ):
        raise UsageError("the table has no event time; give it a WATERMARK, and select that column")
    return table._t_env.to_data_stream(table)


def table_of(stream: DataStream, name: str, t_env: StreamTableEnvironment) -> Table:
    """Return the result stream of this name as a table. Its time field is the time attribute."""
    flink, glue = get_gateway().jvm.org.apache.flink, get_gateway().jvm.oncewatch
    fields = ", ".join(f"`{field}` {sql_type}" for field, sql_type in COLUMNS[name].items())
    parser = _table_package().types.logical.utils.LogicalTypeParser
    row_type = parser.parse(f"ROW<{fields}>", get_gateway().jvm.ClassLoader.getSystemClassLoader())
    type_info = _table_package().runtime.typeutils.InternalTypeInfo.of(row_type)
    json_format = flink.formats.json.JsonParserRowDataDeserializationSchema(
        row_type, type_info, False, False, flink.formats.common.TimestampFormat.ISO_8601
    )
    rows = stream._j_data_stream.map(glue.TypedRows(json_format), type_info).name(f"{name} rows")
    schema = Schema.new_builder()
    if name in TIME_FIELDS:
        schema = schema.watermark(TIME_FIELDS[name], "SOURCE_WATERMARK()")
    return t_env.from_data_stream(DataStream(rows), schema.build())


def _table_package() -> Any:
    return get_gateway().jvm.org.apache.flink.table
