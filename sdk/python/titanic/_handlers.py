"""Runs handlers, on threads or on an event loop, and turns their ends into outcomes."""

import asyncio
import inspect
import logging
import queue
import threading
import traceback
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ._exchange import HAND_BACK, Outcome
from ._job import Job, Permanent, Retry, Snooze
from ._json import dumps
from ._service import Service
from ._wire import encode_frames

_MAX_REASON = 8000  # characters

log = logging.getLogger("titanic")


@dataclass(frozen=True)
class Handler:
    service: "str | Service[Any, Any]"
    function: Callable[[Job[Any]], Any]

    @property
    def is_async(self) -> bool:
        return inspect.iscoroutinefunction(self.function)

    def call(self, job: Job[Any]) -> Any:
        try:
            job.args = self.service.decode_args(job.body) if isinstance(self.service, Service) else job.body
        except ValueError as error:
            raise Permanent(f"the body does not fit {self.service!r}: {error}") from error
        return self.function(job)

    def success(self, reply: object) -> Outcome:
        if isinstance(self.service, Service):
            reply = dumps(reply)
        return {"reply": [] if reply is None else encode_frames(reply)}


def failure(job: Job[Any], error: BaseException) -> Outcome:
    if isinstance(error, Snooze):
        return {"snooze": error._delay}
    if isinstance(error, Permanent):
        log.warning("%r failed for good: %s", job, error)
        return {"fail": _shorten(str(error) or repr(error))}
    if job.stop_reason:
        log.info("%r stopped: %s", job, job.stop_reason)
        return HAND_BACK if job.stop_reason == "shutdown" else {"retry": job.stop_reason}
    if isinstance(error, Retry):
        log.warning("%r failed: %s", job, error)
        return {"retry": _shorten(str(error))} | ({} if error._after is None else {"after": error._after})
    log.error("%r failed", job, exc_info=error)
    # Listings show only the start of a reason, and a traceback names the exception last.
    lines = traceback.format_exception_only(type(error), error) + traceback.format_exception(error)
    return {"retry": _shorten("".join(lines).strip())}


def _shorten(reason: str) -> str:
    half = _MAX_REASON // 2
    return reason if len(reason) <= _MAX_REASON else f"{reason[:half]} [...] {reason[-half:]}"


class Runner:
    """Its threads are daemons, so that a handler which ignores a stop cannot keep the process alive."""

    def __init__(
        self,
        handlers: dict[str, Handler],
        loop: asyncio.AbstractEventLoop | None,
        finish: Callable[[Job[Any], Outcome], None],
    ) -> None:
        self._handlers, self._finish = handlers, finish
        self._loop, self._owns_loop = loop or asyncio.new_event_loop(), loop is None
        self._jobs: queue.SimpleQueue[Job[Any] | None] = queue.SimpleQueue()  # the exchange bounds it
        self._threads = 0

    def open(self, concurrency: int) -> None:
        if self._owns_loop:
            threading.Thread(target=self._run_loop, name="titanic_loop", daemon=True).start()
        if not all(handler.is_async for handler in self._handlers.values()):
            for self._threads in range(1, concurrency + 1):
                threading.Thread(target=self._serve, name=f"titanic_{self._threads}", daemon=True).start()

    def close(self) -> None:
        for _ in range(self._threads):
            self._jobs.put(None)
        if self._owns_loop:
            self._loop.call_soon_threadsafe(self._loop.stop)

    def start(self, job: Job[Any]) -> None:
        handler = self._handlers[job.service]
        if handler.is_async:
            asyncio.run_coroutine_threadsafe(self._run_async(job, None), self._loop)
        else:
            self._jobs.put(job)

    def _run_loop(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:  # it ends what handlers leave behind
            runner.get_loop().run_forever()

    def _serve(self) -> None:
        while job := self._jobs.get():
            handler = self._handlers[job.service]
            try:
                reply = handler.call(job)
                if inspect.isawaitable(reply):  # as from a lambda around an async function
                    asyncio.run_coroutine_threadsafe(self._run_async(job, reply), self._loop)
                else:
                    self._finish(job, handler.success(reply))
            except BaseException as error:
                self._finish(job, failure(job, error))

    async def _run_async(self, job: Job[Any], started: Awaitable[object] | None) -> None:
        handler, task = self._handlers[job.service], asyncio.current_task()
        assert task
        cancel = task.cancel

        def interrupt() -> None:
            with suppress(RuntimeError):  # the loop is closed
                self._loop.call_soon_threadsafe(cancel)

        job._interrupt = interrupt
        if job.stop_reason:
            interrupt()
        try:
            self._finish(job, handler.success(await (started or handler.call(job))))
        except BaseException as error:
            if isinstance(error, asyncio.CancelledError) and task.cancelling():
                job._stop("shutdown")  # if we did not cancel the task, its loop is ending
            self._finish(job, failure(job, error))
            if isinstance(error, KeyboardInterrupt) and not self._owns_loop:
                raise
