"""JSON for values with type annotations."""

import dataclasses
import json
import types
import typing
from collections import abc
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any
from uuid import UUID

_FROM_TEXT: dict[object, abc.Callable[[str], object]] = {
    datetime: datetime.fromisoformat,
    date: date.fromisoformat,
    Decimal: Decimal,
    Path: Path,
    UUID: UUID,
}


def dumps(value: object) -> bytes:
    text = json.dumps(value, default=_plain, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    # Half a surrogate pair, as from an undecodable file name, becomes its escape in JSON.
    return text.encode(errors="backslashreplace")


def _plain(value: Any) -> object:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal | Path | UUID):
        return str(value)
    if isinstance(value, abc.Mapping):
        return dict(value)
    if isinstance(value, abc.Set):
        return sorted(value, key=repr)  # a repeated key needs the same body
    raise TypeError(f"cannot write {type(value).__name__} as JSON; use a dataclass or plain values")


def convert(kind: Any, value: Any, path: str) -> Any:
    """Makes a `kind` of what json.loads returned, or raises ValueError with the path of the misfit.

    It passes over fields that `kind` lacks, so that a submitter may be newer than its worker.
    """
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind in (Any, object) or kind is type(value) or (kind is None and value is None):
        return value
    if kind is float and type(value) is int:
        return float(value)
    if isinstance(kind, typing.NewType):
        return convert(vars(kind)["__supertype__"], value, path)
    if origin is typing.Literal and value in arguments:
        return value
    if origin in (typing.Union, types.UnionType):
        return _convert_union(arguments, value, path)
    if isinstance(value, dict):
        if dataclasses.is_dataclass(origin) or typing.is_typeddict(origin):
            return _convert_record(origin, value, path)
        if origin in (dict, abc.Mapping):
            keys, values = arguments or (str, Any)
            return {
                convert(keys, int(k) if keys is int else k, path): convert(values, v, f"{path}[{k!r}]")
                for k, v in value.items()
            }
    if isinstance(value, list) and origin in (list, abc.Sequence, tuple, set, frozenset):
        fixed = origin is tuple and arguments and arguments[-1] is not ...
        kinds = arguments if fixed else (arguments[:1] or (Any,)) * len(value)
        if len(kinds) == len(value):
            items = [convert(kinds[i], item, f"{path}[{i}]") for i, item in enumerate(value)]
            return items if origin is abc.Sequence else origin(items)
    try:
        if isinstance(kind, type) and issubclass(kind, Enum):
            return kind(value)
        if kind in _FROM_TEXT and isinstance(value, str):
            return _FROM_TEXT[kind](value)
    except (ValueError, ArithmeticError):
        pass
    raise ValueError(f"{path} must be {kind.__name__ if isinstance(kind, type) else kind}, not {value!r:.80}")


def _convert_union(kinds: tuple[Any, ...], value: object, path: str) -> object:
    if type(value) in kinds:
        return value
    errors = []
    for kind in kinds:
        try:
            return convert(kind, value, path)
        except ValueError as error:
            errors.append(str(error))
    raise ValueError("; or ".join(errors))


@cache
def _fields(kind: Any) -> tuple[dict[str, Any], frozenset[str]]:
    """Returns the types of a dataclass's or TypedDict's fields, and the names of those that it requires."""
    hints = typing.get_type_hints(kind)
    if typing.is_typeddict(kind):
        return hints, kind.__required_keys__
    fields = [field for field in dataclasses.fields(kind) if field.init]
    missing: object = dataclasses.MISSING
    required = (
        field.name for field in fields if field.default is missing and field.default_factory is missing
    )
    return {field.name: hints[field.name] for field in fields}, frozenset(required)


def _convert_record(kind: Any, value: dict[str, object], path: str) -> object:
    hints, required = _fields(kind)
    if absent := required - value.keys():
        raise ValueError(f"{path}.{min(absent)} is missing")
    return kind(**{k: convert(hints[k], v, f"{path}.{k}") for k, v in value.items() if k in hints})
