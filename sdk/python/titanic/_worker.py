"""A worker's start and stop."""

import asyncio
import os
import queue
import signal
import socket
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Self, TypeAlias, TypeVar, overload

from ._client import Client
from ._exchange import HAND_BACK, Exchange
from ._handlers import Handler, Runner
from ._job import Job
from ._service import Args, Reply, Service, service_name
from ._wire import Body, seconds

_MAX_CONCURRENCY = 5000  # with a checkpoint and an outcome for each, a call stays within the server's limits
_CLEANUP_TIME = 2  # for a handler that has been told to stop
_REPORT_TIME = 5  # for the last outcomes

_Typed: TypeAlias = Callable[[Job[Args]], Reply | Awaitable[Reply]]
_Plain: TypeAlias = Callable[[Job[bytes]], Body | None | Awaitable[Body | None]]
_AnyPlain = TypeVar("_AnyPlain", bound=_Plain)


class Worker:
    """Runs up to `concurrency` jobs at once, over all its services. It runs once.

    A job is retried if its worker is silent for `lease`. At a stop, handlers have `grace` to
    finish. `name` shows in jobs' histories, and is the host and process ID by default.
    """

    def __init__(
        self,
        client: Client,
        *,
        concurrency: int = 1,
        name: str | None = None,
        lease: float | timedelta = 15,
        grace: float | timedelta = 30,
    ) -> None:
        if not 1 <= concurrency <= _MAX_CONCURRENCY:
            raise ValueError(f"concurrency must be from 1 to {_MAX_CONCURRENCY}")
        if not 1 <= seconds(lease) <= 12 * 3600:
            raise ValueError("lease must be from 1 second to 12 hours")
        self._client, self._concurrency, self._name = client, concurrency, name
        self._lease, self._grace = seconds(lease), seconds(grace)
        self._handlers: dict[str, Handler] = {}
        self._stops: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()  # safe in a signal handler
        self._started = False
        self._ended: futures.Future[None] = futures.Future()

    @overload
    def handle(self, service: str) -> Callable[[_AnyPlain], _AnyPlain]: ...

    @overload
    def handle(self, service: str, handler: _Plain) -> None: ...

    @overload
    def handle(self, service: Service[Args, Reply]) -> Callable[[_Typed[Args, Reply]], _Typed[Args, Reply]]:
        ...

    @overload
    def handle(self, service: Service[Args, Reply], handler: _Typed[Args, Reply]) -> None: ...

    def handle(self, service: "str | Service[Any, Any]", handler: Any = None) -> Any:
        """Registers the function, plain or `async def`, for a service's jobs. It is also a decorator."""
        if not isinstance(service, str | Service):
            raise TypeError('name the service, as in @worker.handle("resize")')
        name = service_name(service)

        def register(function: Any) -> Any:
            if self._started:
                raise RuntimeError("the worker has started; register its handlers first")
            if name in self._handlers:
                raise ValueError(f"the service {name!r} already has a handler")
            self._handlers[name] = Handler(service, function)
            return function

        if handler is None:
            return register
        register(handler)
        return None

    def run(self) -> None:
        """Works until `stop`, or on the main thread until SIGINT, SIGTERM or SIGHUP.

        It waits for a server that is away, and raises if its first call is refused.
        """
        with self._stopping_on_signals():
            self._start(None)
            # With no timeout, a signal that reaches another thread would not wake this one.
            while not futures.wait([self._ended], 0.5).done:
                pass
        self._ended.result()

    async def run_async(self) -> None:
        """Works until `stop` or a cancel, with `async def` handlers on the caller's event loop."""
        self._start(asyncio.get_running_loop())
        ended = asyncio.wrap_future(self._ended)
        try:
            await asyncio.shield(ended)
        except asyncio.CancelledError:
            self.stop()
            await ended
            raise

    def __enter__(self) -> Self:
        """Works in the background until the block ends."""
        self._start(None)
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._ended.result()

    def stop(self, *, now: bool = False) -> None:
        """Begins a graceful stop, and returns at once. `now` skips the grace."""
        if now:
            self._grace = 0
        self._stops.put(None)

    def _start(self, loop: asyncio.AbstractEventLoop | None) -> None:
        if self._started:
            raise RuntimeError("a worker runs once; make a new one")
        if not self._handlers:
            raise RuntimeError("the worker has no services; call handle first")
        self._started = self._ended.set_running_or_notify_cancel()
        threading.Thread(target=self._supervise, args=[loop], name="titanic", daemon=True).start()

    def _supervise(self, loop: asyncio.AbstractEventLoop | None) -> None:
        try:
            self._work(loop)
        except Exception as error:
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)

    def _work(self, loop: asyncio.AbstractEventLoop | None) -> None:
        exchange: Exchange
        runner = Runner(self._handlers, loop, lambda job, outcome: exchange.finish(job, outcome))
        exchange = Exchange(
            self._client._transport,
            self._name or f"{socket.gethostname()}-{os.getpid()}",
            list(self._handlers),
            self._concurrency,
            self._lease,
            runner.start,
            self._stops.put,
        )
        try:
            runner.open(self._concurrency)
            exchange.open()
            if error := self._stops.get():
                raise error
        finally:
            self._drain(exchange)
            runner.close()

    def _drain(self, exchange: Exchange) -> None:
        exchange.stop_taking()
        began = time.monotonic()
        while time.monotonic() - began < self._grace and not exchange.await_handlers(0.05):
            pass  # stop(now=True) may change the grace
        for job in exchange.running():
            job._stop("shutdown")
        exchange.await_handlers(_CLEANUP_TIME)
        for job in exchange.running():
            exchange.finish(job, HAND_BACK)
        exchange.close(_REPORT_TIME)

    @contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        repeated = False

        def on_signal(*_: object) -> None:
            nonlocal repeated
            self.stop(now=repeated)
            repeated = True

        previous = {}
        if threading.current_thread() is threading.main_thread():
            for number in signal.Signals:
                # A signal that is ignored, as SIGHUP is under nohup, stays so.
                wanted = number.name in ("SIGINT", "SIGTERM", "SIGHUP")
                if wanted and signal.getsignal(number) not in (signal.SIG_IGN, None):
                    previous[number] = signal.signal(number, on_signal)
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
