"""Submitting jobs and following them."""

import itertools
import logging
import math
import secrets
import ssl
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any, Unpack, cast, overload

from ._errors import JobFailedError, TitanicError, UnavailableError, UnknownJobError, WaitTimeoutError
from ._json import convert, dumps
from ._service import Args, Reply, Service, service_name
from ._status import Result, Status
from ._submission import Flow, Options, encode_body, encode_options
from ._transport import Transport, backoff
from ._wire import Body, canonical_uuid, decode_frames, seconds

_MAX_UUIDS = 10_000  # in one call
_LONGEST_WAIT = 20.0  # of one call, which stays below the timeouts of proxies
_PAUSE_PER_UUID = 50e-6  # each call has the server read all its jobs, so let several end between two

log = logging.getLogger("titanic")


class Client:
    """Talks to Titanic's HTTP API. Threads, workers and forked processes may share one.

    `servers` is a URL, or those of several servers on one PostgreSQL. A request that has no
    answer after `request_timeout` goes to the next, and a call is repeated for `retry_for`.
    """

    def __init__(
        self,
        servers: str | Sequence[str] = "http://127.0.0.1:5580",
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        retry_for: float | timedelta = 30,
        request_timeout: float | timedelta = 10,
    ) -> None:
        urls = [servers] if isinstance(servers, str) else servers
        self._transport = Transport(urls, token, tls, seconds(request_timeout))
        self._retry_for = seconds(retry_for)

    @overload
    def submit(self, service: str, body: Body, **options: Unpack[Options]) -> str: ...

    @overload
    def submit(self, service: Service[Args, Any], body: Args, **options: Unpack[Options]) -> str: ...

    def submit(self, service: "str | Service[Any, Any]", body: object, **options: Any) -> str:
        """Returns the job's UUID once the job is on disk."""
        return self._submit(service, [body], options)[0]

    @overload
    def submit_batch(self, service: str, bodies: Iterable[Body], **options: Unpack[Options]) -> list[str]: ...

    @overload
    def submit_batch(
        self, service: Service[Args, Any], bodies: Iterable[Args], **options: Unpack[Options]
    ) -> list[str]: ...

    def submit_batch(
        self, service: "str | Service[Any, Any]", bodies: Iterable[Any], **options: Any
    ) -> list[str]:
        """Stores up to 10,000 jobs, all or none, and returns their UUIDs."""
        if isinstance(bodies, str | bytes):
            raise TypeError("a batch takes a list of bodies; for one job, use submit")
        return self._submit(service, bodies, options)

    def submit_flow(self, flow: Flow, *, key: str | None = None) -> dict[str, str]:
        """Stores a flow's jobs, all or none, and returns their UUIDs by name, in the order added."""
        answer = self._call("POST /flows", {"key": _new_key() if key is None else key, "jobs": flow._jobs})
        return {str(job["name"]): uuid for job, uuid in zip(flow._jobs, answer["uuids"], strict=True)}

    @overload
    def call(self, service: str, body: Body, **options: Unpack[Options]) -> bytes: ...

    @overload
    def call(self, service: Service[Args, Reply], body: Args, **options: Unpack[Options]) -> Reply: ...

    def call(self, service: "str | Service[Any, Any]", body: object, **options: Any) -> Any:
        """Submits a job, waits for its reply and closes it. The option `ttl` bounds the wait.

        A job stays if it fails, or if `key` or `coalesce` may have given it to another caller too.
        """
        [uuid] = self._submit(service, [body], options)
        [reply] = self._replies([uuid], service if isinstance(service, Service) else None, None)
        if not (options.get("key") or options.get("coalesce")):
            try:
                self.close_job(uuid)
            except TitanicError as error:
                log.warning("job %s is done, but stays open: %s", uuid, error)
        return reply

    @overload
    def wait(self, uuid: str, *, timeout: float | timedelta | None = None) -> bytes: ...

    @overload
    def wait(
        self, uuid: str, service: Service[Any, Reply], *, timeout: float | timedelta | None = None
    ) -> Reply: ...

    def wait(
        self, uuid: str, service: Service[Any, Any] | None = None, *, timeout: float | timedelta | None = None
    ) -> Any:
        """Returns a job's reply: its frames joined, or as `service` reads them.

        It raises JobFailedError if the job fails, and outlasts any absence of the server.
        """
        return self._replies([uuid], service, timeout)[0]

    @overload
    def wait_all(self, uuids: Iterable[str], *, timeout: float | timedelta | None = None) -> list[bytes]: ...

    @overload
    def wait_all(
        self, uuids: Iterable[str], service: Service[Any, Reply], *, timeout: float | timedelta | None = None
    ) -> list[Reply]: ...

    def wait_all(
        self,
        uuids: Iterable[str],
        service: Service[Any, Any] | None = None,
        *,
        timeout: float | timedelta | None = None,
    ) -> list[Any]:
        """Is `wait` for many jobs. It returns their replies in order, or raises once one has failed."""
        return self._replies(uuids, service, timeout)

    def as_completed(
        self, uuids: Iterable[str], *, timeout: float | timedelta | None = None
    ) -> Iterator[Result]:
        """Yields each job as it ends, whether done or failed."""
        deadline = math.inf if timeout is None else time.monotonic() + seconds(timeout)
        left = dict.fromkeys(map(canonical_uuid, uuids))
        pauses, away = backoff(), None
        while left:
            remaining = max(deadline - time.monotonic(), 0)
            wait = min(remaining, _LONGEST_WAIT)
            body = dumps({"uuids": list(itertools.islice(left, _MAX_UUIDS))})
            limit = min(wait + self._transport.timeout, remaining + 2)
            try:
                answer = self._transport.call(f"POST /wait?wait={wait:.3f}s", body, limit)
            except UnavailableError as error:
                if away is None:
                    log.warning("%s; still waiting", error)
                answer, away = {"jobs": [], "unknown": []}, error
                time.sleep(min(next(pauses), remaining))
            else:
                pauses, away = backoff(), None
            for job in answer["jobs"]:
                del left[job["uuid"]]
                failure = JobFailedError(job["uuid"], job["last_error"]) if job["state"] == "failed" else None
                yield Result(job["uuid"], decode_frames(job.get("reply", [])), failure)
            if answer["unknown"]:
                raise UnknownJobError(f"job {answer['unknown'][0]} does not exist, or was closed")
            if not answer["jobs"] and time.monotonic() >= deadline:
                raise WaitTimeoutError(f"job {next(iter(left))} has not ended in time") from away
            time.sleep(min(min(len(left), _MAX_UUIDS) * _PAUSE_PER_UUID, remaining))

    def status(self, uuid: str) -> Status:
        """Tells a job's state, progress and attempts."""
        return cast(Status, convert(Status, self._call(f"GET /jobs/{canonical_uuid(uuid)}/status"), "status"))

    def cancel(self, uuid: str) -> None:
        """Fails a job unless it has ended, and tells its worker to stop."""
        self._call(f"POST /jobs/{canonical_uuid(uuid)}/cancel")

    def close_job(self, *uuids: str) -> None:
        """Deletes jobs and their replies. It passes over those that are unknown."""
        closing = [canonical_uuid(uuid) for uuid in uuids]
        for start in range(0, len(closing), _MAX_UUIDS):
            self._call("POST /bulk/close", {"uuids": closing[start : start + _MAX_UUIDS]})

    def _submit(
        self, service: "str | Service[Any, Any]", bodies: Iterable[Any], options: dict[str, Any]
    ) -> list[str]:
        submission = {
            "service": service_name(service),
            "bodies": [encode_body(service, body) for body in bodies],
            "options": {"key": _new_key()} | encode_options(options),
        }
        if not submission["bodies"]:
            return []
        return list(self._call("POST /batch", {"submissions": [submission]})["receipts"][0]["uuids"])

    def _replies(
        self, uuids: Iterable[str], service: Service[Any, Any] | None, timeout: float | timedelta | None
    ) -> list[Any]:
        order = [canonical_uuid(uuid) for uuid in uuids]
        replies = {result.uuid: result.reply() for result in self.as_completed(order, timeout=timeout)}
        return [service.decode_reply(replies[uuid]) if service else replies[uuid] for uuid in order]

    def _call(self, route: str, message: object = None) -> Any:
        body = None if message is None else dumps(message)
        deadline, pauses = time.monotonic() + self._retry_for, backoff()
        while True:
            try:
                return self._transport.call(route, body, self._transport.timeout)
            except UnavailableError:
                if (remaining := deadline - time.monotonic()) <= 0:
                    raise
            time.sleep(min(next(pauses), remaining))


def _new_key() -> str:
    """With a key, a request that is repeated gets the first one's jobs."""
    # A version 7 UUID: it goes to the end of the server's index, and listings leave it out.
    now = time.time_ns() // 1_000_000
    return f"{now:012x}7{secrets.randbits(12):03x}{1 << 63 | secrets.randbits(62):016x}"
