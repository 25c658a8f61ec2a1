"""What a server tells about a job."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from ._errors import JobFailedError


@dataclass(frozen=True)
class Attempt:
    """An attempt that has ended."""

    attempt: int
    worker: str
    result: str
    error: str
    started_at: datetime | None = None
    ended_at: datetime | None = None


@dataclass(frozen=True)
class Status:
    """A job's state, with its last ten attempts."""

    uuid: str
    service: str
    state: Literal["scheduled", "pending", "running", "done", "failed"]
    attempts: int
    last_error: str
    priority: int
    created_at: datetime
    run_at: datetime | None = None
    started_at: datetime | None = None
    finished_at: datetime | None = None
    expires_at: datetime | None = None
    max_attempts: int | None = None
    key: str = ""
    group: str = ""
    meta: dict[str, str] = field(default_factory=dict)
    worker: str = ""
    progress: str = ""
    checkpoint: str = ""
    waiting_for: list[str] = field(default_factory=list)
    blocked_by: str = ""
    failed_by: str = ""
    history: list[Attempt] = field(default_factory=list)


@dataclass(frozen=True)
class Result:
    """How a job ended: with the frames of its reply, or with an error."""

    uuid: str
    frames: list[bytes]
    error: JobFailedError | None

    def reply(self) -> bytes:
        """Returns the frames joined, or raises the error."""
        if self.error:
            raise self.error
        return b"".join(self.frames)
