"""Where the fields that the rules need lie in a user's alarms, going by their Flink type."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold, quoted

Form = Literal["text", "pickled", "object"]
"""How a value gets into a bundle; see FieldColumn.java."""

Shape = Form | Mapping[str, "Shape"]
"""The form of a value, or for a Row the shape of each of its fields in order."""

_CONTAINERS = ("MAP", "Map<", "Pickled")
_OBJECTS = ("FLOAT", "DOUBLE", "BINARY", "VARBINARY", "BYTES", "Float", "Double", "byte[]")


class Column(NamedTuple):
    """A value that the bundler takes from each alarm, and the fields that are read from it."""

    path: tuple[int, ...]
    """Its position in each Row around it. It is empty for the alarm itself."""
    form: Form
    fields: Mapping[str, str]
    """By a field's name, its dotted path inside the value. That is empty for the value itself."""


def columns_for(alarm_type: Any, locator: Locator) -> list[Column]:
    """Return what to take from alarms of this Java type, or raise a UsageError."""
    shape = _shape_of(alarm_type)
    if isinstance(shape, str) and not str(alarm_type).startswith(_CONTAINERS):
        raise UsageError(f"alarms must be dicts or named Rows, and not {alarm_type}")
    wanted = dict.fromkeys(["alarm", "severity", *locator.columns, *locator.fields])
    columns: dict[tuple[tuple[int, ...], Form], dict[str, str]] = {}
    for name in wanted:
        if found := _find(shape, name):
            path, form, inner = found
            columns.setdefault((path, form), {})[name] = inner
    if not isinstance(shape, str):
        _check_present({name for fields in columns.values() for name in fields}, shape, locator)
    return [Column(path, form, fields) for (path, form), fields in columns.items()]


def _shape_of(java_type: Any) -> Shape:
    """Take a `TypeInformation`, or the `LogicalType` of a table's column."""
    match java_type.getClass().getSimpleName():
        case "ExternalTypeInfo":
            return _shape_of(java_type.getDataType().getLogicalType())
        case "RowType":
            children = java_type.getChildren()
        case "RowTypeInfo":
            children = java_type.getFieldTypes()
        case "PickledByteArrayTypeInfo":
            return "pickled"
        case _:
            return "object" if str(java_type).startswith(_CONTAINERS + _OBJECTS) else "text"
    return dict(zip(java_type.getFieldNames(), map(_shape_of, children), strict=True))


def _find(shape: Shape, name: str) -> tuple[tuple[int, ...], Form, str] | None:
    """Return the path and the form of the value that has a field, and what is left of its name."""
    if isinstance(shape, str):
        return None if name and shape == "text" else ((), shape, name)
    outer, _, inner = name.partition(".")
    for prefix, rest in ((name, ""), (outer, inner)):
        for position, (field, child) in enumerate(shape.items()):
            if prefix and fold(field) == prefix and (found := _find(child, rest)):
                return (position, *found[0]), *found[1:]
    return None


def _check_present(present: set[str], fields: Iterable[str], locator: Locator) -> None:
    found = f"The alarms have the fields {quoted(fields)}."
    if "alarm" not in present:
        raise UsageError(f"there is no field 'alarm'; name them with Types.ROW_NAMED. {found}")
    tested = (name for name in locator.fields if name not in present and name not in locator.listed)
    for column in (*locator.missing(present), *tested):
        users = quoted(locator.needing(column)[:5])
        raise UsageError(f"{users} needs the field {column!r}, or an inventory with it. {found}")
