"""Typed jobs."""

import json
from typing import Any, Generic, TypeVar, cast, overload

from ._json import convert

Args = TypeVar("Args")
Reply = TypeVar("Reply")


class Service(Generic[Args, Reply]):
    """A service whose jobs and replies are one frame of JSON. Clients and workers share it.

    The types may be dataclasses, TypedDicts, enums, and the usual values, containers and unions.
    """

    @overload
    def __init__(self: "Service[Args, None]", name: str, args: type[Args]) -> None: ...

    @overload
    def __init__(self, name: str, args: type[Args], reply: type[Reply]) -> None: ...

    def __init__(self, name: str, args: Any, reply: Any = None) -> None:
        self.name = name
        self._args, self._reply = args, reply

    def __repr__(self) -> str:
        return f"Service({self.name!r})"

    def decode_args(self, frame: bytes) -> Args:
        """Reads a job's body, or raises ValueError."""
        return cast(Args, convert(self._args, json.loads(frame), "args"))

    def decode_reply(self, frame: bytes) -> Reply:
        """Reads a reply, such as one that the option `inputs` brought, or raises ValueError."""
        return cast(Reply, None if self._reply is None else convert(self._reply, json.loads(frame), "reply"))


def service_name(service: "str | Service[Any, Any]") -> str:
    return service.name if isinstance(service, Service) else service
