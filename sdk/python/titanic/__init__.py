"""Client and worker for the Titanic job service.

    client = titanic.Client("http://127.0.0.1:5580")
    reply = client.wait(client.submit("upper", b"hello"))

    worker = titanic.Worker(client, concurrency=8)
    worker.handle("upper", lambda job: job.body.upper())
    worker.run()
"""

from ._client import Client
from ._errors import (
    ForbiddenError,
    FullError,
    InvalidError,
    JobFailedError,
    RefusedError,
    TitanicError,
    TooLargeError,
    UnauthorizedError,
    UnavailableError,
    UnknownJobError,
    UntrustedError,
    WaitTimeoutError,
)
from ._job import Job, Permanent, Retry, Snooze, Stopped
from ._service import Service
from ._status import Attempt, Result, Status
from ._submission import Flow, Options
from ._wire import Body, Duration
from ._worker import Worker

__all__ = [
    "Attempt",
    "Body",
    "Client",
    "Duration",
    "Flow",
    "ForbiddenError",
    "FullError",
    "InvalidError",
    "Job",
    "JobFailedError",
    "Options",
    "Permanent",
    "RefusedError",
    "Result",
    "Retry",
    "Service",
    "Snooze",
    "Status",
    "Stopped",
    "TitanicError",
    "TooLargeError",
    "UnauthorizedError",
    "UnavailableError",
    "UnknownJobError",
    "UntrustedError",
    "WaitTimeoutError",
    "Worker",
]
