"""Options and flows: what a client sends."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, Literal, TypedDict, Unpack, overload

from ._json import dumps
from ._service import Args, Service, service_name
from ._wire import Body, Duration, duration_text, encode_frames


class Options(TypedDict, total=False):
    """A job's options, as keyword arguments. Those left out, or None, come from the server's settings."""

    key: str | None
    """Makes submitting repeatable across runs of your program. By default each call makes its own."""
    delay: Duration | None
    run_at: datetime | None
    """Instead of `delay`. With no time zone it is local time."""
    priority: int | None
    """Higher runs first."""
    timeout: Duration | None
    """Another attempt starts after this long with no reply or progress. Nobody is interrupted."""
    time_limit: Duration | None
    """An attempt that takes longer has failed, and its handler is told to stop."""
    max_attempts: int | None
    ttl: Duration | None
    """The job fails if it has no reply this long after it was accepted."""
    keep: Duration | None
    """The job is closed this long after it has ended."""
    envelope: bool | None
    """Tells a Majordomo worker the job's UUID and attempt."""
    after: Iterable[str] | None
    """The UUIDs of jobs to wait for; in a flow, also the names of its earlier jobs."""
    when: Literal["done", "ended"] | None
    inputs: bool | None
    """Adds the replies of the jobs in `after` to the job's frames."""
    group: str | None
    """Groups take turns within a service and priority."""
    ordered: bool | None
    """The group's ordered jobs run one at a time, in the order accepted."""
    coalesce: str | None
    """Replaces the body of the job with this name, if that has not started."""
    gather: bool | None
    """Has `coalesce` append the frames instead."""
    meta: Mapping[str, str] | None


def encode_options(options: Mapping[str, Any]) -> dict[str, object]:
    encoded: dict[str, object] = {}
    for name, value in options.items():
        if name not in Options.__annotations__:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(Options.__annotations__)}")
        if value is None:
            continue
        if name in ("delay", "timeout", "time_limit", "ttl", "keep"):
            value = duration_text(value)
        elif name == "run_at":
            value = value.astimezone(UTC)
        elif name == "after":
            value = [value] if isinstance(value, str) else list(value)
        encoded[name] = value
    return encoded


def encode_body(service: "str | Service[Any, Any]", body: object) -> list[dict[str, str]]:
    return encode_frames(dumps(body) if isinstance(service, Service) else body)


class Flow:
    """Jobs of any services, which `Client.submit_flow` stores all or none."""

    def __init__(self) -> None:
        self._jobs: list[dict[str, object]] = []

    @overload
    def add(self, service: str, body: Body, *, name: str = "", **options: Unpack[Options]) -> str: ...

    @overload
    def add(
        self, service: Service[Args, Any], body: Args, *, name: str = "", **options: Unpack[Options]
    ) -> str: ...

    def add(self, service: "str | Service[Any, Any]", body: object, *, name: str = "", **options: Any) -> str:
        """Adds a job, and returns the name that later jobs can list in `after`."""
        name = name or f"#{len(self._jobs)}"
        self._jobs.append(
            {
                "name": name,
                "service": service_name(service),
                "frames": encode_body(service, body),
                "options": encode_options(options),
            }
        )
        return name
