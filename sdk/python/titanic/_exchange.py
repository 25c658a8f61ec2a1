"""A worker's side of the lease exchange.

Three threads call the server, so that none waits for another or for a handler: one takes
jobs, one renews leases, and one reports checkpoints and outcomes. A job fills a slot, and its
lease is renewed, from the answer that brings it to the answer that acknowledges its outcome.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

from ._errors import FullError, InvalidError, TitanicError, TooLargeError, UnavailableError
from ._job import Job, Stopped
from ._json import dumps
from ._transport import Transport, backoff
from ._wire import duration_text

Outcome: TypeAlias = dict[str, object]
HAND_BACK: Outcome = {"snooze": "0s"}

# A stop lets the call for jobs end, as hanging up could lose jobs on their way. So it is short.
_TAKE_WAIT = 1
_RENEW_EVERY = 0.5  # also how late a cancel is heard, and progress is sent
_REPORT_BYTES = 1 << 20  # what any server takes in one call; a larger outcome travels alone

log = logging.getLogger("titanic")


@dataclass
class _Report:
    """An outcome or a checkpoint that no server has acknowledged."""

    job: Job[Any]
    entry: dict[str, object]
    saved: Future[None] | None = None  # of a checkpoint
    alone: bool = False  # it was in a call that was refused
    replaced: bool = False  # it stands for an outcome that was refused

    def __post_init__(self) -> None:
        self.json = dumps({"ticket": self.job._ticket} | self.entry)


class Exchange:
    """Calls `start` with each job, and `give_up` if it cannot go on. Neither may block."""

    def __init__(
        self,
        transport: Transport,
        name: str,
        services: list[str],
        concurrency: int,
        lease: float,
        start: Callable[[Job[Any]], None],
        give_up: Callable[[Exception], None],
    ) -> None:
        self._transport = transport
        self._identity = {"worker": name, "services": services, "lease": duration_text(lease)}
        self._concurrency, self._lease = concurrency, lease
        self._start, self._give_up = start, give_up
        self._closed = threading.Event()
        self._answered = False  # by any server, ever
        self._trouble: type[Exception] | None = None  # as last logged

        self._changed = threading.Condition()  # guards the rest
        self._held: dict[str, Job[Any]] = {}  # by ticket
        self._reports: deque[_Report] = deque()
        self._taking = True
        self._asking = False  # a call for jobs is open

    def open(self) -> None:
        for loop in self._take, self._renew, self._report:
            threading.Thread(
                target=self._guard, args=[loop], name=f"titanic{loop.__name__}", daemon=True
            ).start()

    def finish(self, job: Job[Any], outcome: Outcome) -> None:
        """Reports a job's first outcome, and ignores any other."""
        report = _Report(job, outcome)
        with self._changed:
            if not job._has_outcome:
                job._has_outcome = True
                self._reports.append(report)
                self._changed.notify_all()

    def stop_taking(self) -> None:
        with self._changed:
            self._taking = False
            self._changed.notify_all()

    def running(self) -> list[Job[Any]]:
        with self._changed:
            return [job for job in self._held.values() if not job._has_outcome]

    def await_handlers(self, timeout: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self.running(), timeout)

    def close(self, timeout: float) -> None:
        """Gives the last outcomes this long to be acknowledged."""
        with self._changed:
            self._changed.wait_for(lambda: not self._held and not self._asking, timeout)
            self._closed.set()
            for job in self._held.values():
                log.error("no server took the outcome of %r, so it may run again", job)
            while self._reports:
                if saved := self._reports.pop().saved:
                    saved.set_exception(Stopped("shutdown"))
            self._changed.notify_all()

    def _guard(self, loop: Callable[[], None]) -> None:
        try:
            loop()
        except Exception as error:
            self._give_up(error)

    def _call(self, fields: dict[str, object], timeout: float, encoded: bytes = b"") -> Any:
        """`encoded` is further members of the call, each after a comma."""
        body = dumps(self._identity | fields)[:-1] + encoded + b"}"
        try:
            answer = self._transport.call("POST /work", body, timeout)
        except TitanicError as error:
            if not self._answered and not isinstance(error, UnavailableError | FullError):
                self._give_up(error)  # a wrong token or URL; later, a refusal may be a proxy's slip
            elif self._trouble is not type(error):
                self._trouble = type(error)
                log.warning("%s; the worker keeps trying", error)
            raise
        if self._trouble:
            log.info("a server answers again")
        self._answered, self._trouble = True, None
        with self._changed:
            for stop in answer["stop"]:
                # "lost" is only news: the reply may still count.
                if (
                    stop["reason"] != "lost"
                    and (job := self._held.get(stop["ticket"]))
                    and not job._has_outcome
                ):
                    job._stop(stop["reason"])
        return answer

    def _accept(self, messages: list[dict[str, Any]]) -> None:
        for message in messages:
            job: Job[Any] = Job(message, self._save_checkpoint)
            self._held[job._ticket] = job
            if self._taking:
                self._start(job)
            else:
                self.finish(job, HAND_BACK)

    def _take(self) -> None:
        pauses = backoff()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: len(self._held) < self._concurrency or not self._taking)
                if not self._taking:
                    return
                free, self._asking = self._concurrency - len(self._held), True
            answer = None
            with suppress(TitanicError):
                answer = self._call(
                    {"take": free, "wait": f"{_TAKE_WAIT}s"}, _TAKE_WAIT + self._transport.timeout
                )
            with self._changed:
                self._accept(answer["jobs"] if answer else [])
                self._asking = False
                self._changed.notify_all()
            if answer:
                pauses = backoff()
            else:
                self._closed.wait(next(pauses))

    def _renew(self) -> None:
        # A server that hangs must leave time to renew at the next.
        timeout = min(max(self._lease / 3, 1), self._transport.timeout)
        while not self._closed.wait(min(self._lease / 4, _RENEW_EVERY)):
            with self._changed:
                jobs = [(job, job._progress) for job in self._held.values()]
            if not jobs:
                continue
            holding = [
                {"ticket": job._ticket} | ({} if text is None else {"progress": text}) for job, text in jobs
            ]
            with suppress(TitanicError):
                self._call({"holding": holding}, timeout)
                for job, text in jobs:
                    if text is not None and job._progress is text:
                        job._progress = None

    def _save_checkpoint(self, job: Job[Any], text: str) -> Future[None]:
        saved: Future[None] = Future()
        saved.set_running_or_notify_cancel()  # so that a cancelled task cannot cancel it
        with self._changed:
            if self._closed.is_set():
                raise Stopped("shutdown")
            self._reports.append(_Report(job, {"checkpoint": text}, saved))
            self._changed.notify_all()
        return saved

    def _report(self) -> None:
        pauses = backoff()
        while batch := self._next_batch():
            holding = b",".join(report.json for report in batch if report.saved)
            outcomes = [report.json for report in batch if not report.saved]
            encoded = b',"holding":[%s],"outcomes":[%s]' % (holding, b",".join(outcomes))
            try:
                # The same call refills the slots that it frees.
                answer = self._call(
                    {"take": len(outcomes) if self._taking else 0}, self._transport.timeout, encoded
                )
            except (InvalidError, TooLargeError) as error:
                self._refused(batch, error)
            except TitanicError:
                self._closed.wait(next(pauses))
            else:
                pauses = backoff()
                stops = {stop["ticket"]: Stopped(stop["reason"]) for stop in answer["stop"]}
                with self._changed:
                    for report in batch:
                        self._settle(stops.get(report.job._ticket))
                    self._accept(answer["jobs"])

    def _next_batch(self) -> list[_Report]:
        """Returns the oldest reports, which stay queued, or none once closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._reports or self._closed.is_set())
            batch: list[_Report] = []
            size = 0
            for report in self._reports:
                size += len(report.json)
                if batch and (size > _REPORT_BYTES or batch[0].alone):
                    break
                batch.append(report)
            return [] if self._closed.is_set() else batch

    def _settle(self, error: Exception | None) -> None:
        """Ends the oldest report. The error is for whoever saves a checkpoint."""
        if self._closed.is_set():
            return
        report = self._reports.popleft()
        if report.saved is None:
            del self._held[report.job._ticket]
            self._changed.notify_all()
        elif error:
            report.saved.set_exception(error)
        else:
            report.saved.set_result(None)

    def _refused(self, batch: list[_Report], error: TitanicError) -> None:
        """Finds the report at fault, so that it holds up no other."""
        with self._changed:
            first = batch[0]
            if len(batch) > 1:
                for report in batch:
                    report.alone = True
            elif first.saved or first.replaced or self._closed.is_set():
                self._settle(error)
            else:
                log.error("the outcome of %r was refused: %s", first.job, error)
                kind = "fail" if isinstance(error, TooLargeError) else "retry"
                outcome: Outcome = {kind: f"the server refused the handler's outcome: {error}"}
                self._reports[0] = _Report(first.job, outcome, alone=True, replaced=True)
