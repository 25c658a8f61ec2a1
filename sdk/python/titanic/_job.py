"""What a handler gets, and what it can raise."""

import asyncio
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from datetime import timedelta
from typing import Any, Generic, Literal, TypeAlias

from ._service import Args
from ._wire import Duration, decode_frames, duration_text, seconds

_MAX_PROGRESS = 4096  # bytes
_MAX_CHECKPOINT = 64 << 10

StopReason: TypeAlias = Literal["cancelled", "time-limit", "shutdown"]


class Permanent(Exception):
    """Raise it to fail the job for good. Any other exception has the job retried."""


class Retry(Exception):
    """Raise it to fail the attempt with a reason, and to choose the delay before the next."""

    def __init__(self, reason: str, after: Duration | None = None) -> None:
        super().__init__(reason)
        self._after = None if after is None else duration_text(after)


class Snooze(Exception):
    """Raise it to run the job again later, with no attempt spent."""

    def __init__(self, delay: Duration) -> None:
        super().__init__(delay)
        self._delay = duration_text(delay)


class Stopped(Exception):
    """The handler should end. Only saving a checkpoint gives the reason "lost"."""

    def __init__(self, reason: StopReason | Literal["lost"]) -> None:
        super().__init__(reason)
        self.reason = reason


class Job(Generic[Args]):
    """One attempt at a job."""

    args: Args
    """The body as its Service reads it, or else the body itself."""

    def __init__(self, message: Mapping[str, Any], save: Callable[["Job[Any]", str], Future[None]]) -> None:
        self.uuid: str = message["uuid"]
        self.service: str = message["service"]
        self.attempt: int = message["attempt"]
        """Counts from 1."""
        self.frames = decode_frames(message["frames"])
        """All frames, with those that the options `gather` and `inputs` added."""
        self.body = self.frames[0] if self.frames else b""
        """The first frame."""
        self.checkpoint: str = message["checkpoint"]
        """The last that any attempt saved, or empty."""
        self.meta: dict[str, str] = message["meta"]
        self.stopped = threading.Event()
        """Is set when the handler should end."""
        self.stop_reason: StopReason | None = None

        self._ticket: str = message["ticket"]
        self._save = save
        self._progress: str | None = None  # not yet sent
        self._interrupt: Callable[[], object] | None = None
        self._has_outcome = False

    def __repr__(self) -> str:
        return f"<Job {self.uuid} of {self.service!r}, attempt {self.attempt}>"

    def progress(self, text: str) -> None:
        """Shows up to 4 KiB of text with the job, and restarts its timeout. It does not block."""
        self._progress = text.encode(errors="replace")[:_MAX_PROGRESS].decode(errors="ignore")

    def save_checkpoint(self, text: str) -> None:
        """Saves text for later attempts, and returns once it is on disk.

        It waits for a server that is away, and raises Stopped if this is no longer the job's attempt.
        """
        self._start_saving(text).result()
        self.checkpoint = text

    async def save_checkpoint_async(self, text: str) -> None:
        """Is `save_checkpoint` for an `async def` handler."""
        await asyncio.wrap_future(self._start_saving(text))
        self.checkpoint = text

    def raise_if_stopped(self) -> None:
        """Raises Stopped if the handler should end. Call it between steps: nothing can interrupt a thread."""
        if self.stop_reason:
            raise Stopped(self.stop_reason)

    def sleep(self, duration: float | timedelta) -> None:
        """Sleeps, but raises Stopped as soon as the handler should end."""
        self.stopped.wait(seconds(duration))
        self.raise_if_stopped()

    def _start_saving(self, text: str) -> Future[None]:
        if (size := len(text.encode())) > _MAX_CHECKPOINT:
            raise ValueError(f"the checkpoint has {size} bytes; use at most {_MAX_CHECKPOINT}")
        return self._save(self, text)

    def _stop(self, reason: StopReason) -> None:
        if self.stop_reason is None:
            self.stop_reason = reason
            self.stopped.set()
            if self._interrupt:
                self._interrupt()
