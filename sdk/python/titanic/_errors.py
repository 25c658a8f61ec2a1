"""What a call to the server can raise."""


class TitanicError(Exception):
    """The base of every error that comes from talking to a server."""


class UnavailableError(TitanicError):
    """No server could serve the call in time. A submit may or may not have been stored."""


class UntrustedError(TitanicError):
    """The server's certificate could not be verified."""


class WaitTimeoutError(TitanicError, TimeoutError):
    """A wait's timeout is over. The jobs go on."""


class JobFailedError(TitanicError):
    """The job has failed for good, or was cancelled."""

    def __init__(self, uuid: str, reason: str) -> None:
        super().__init__(uuid, reason)
        self.uuid, self.reason = uuid, reason

    def __str__(self) -> str:
        return f"job {self.uuid} failed: {self.reason}"


class RefusedError(TitanicError):
    """The call was refused, and changed nothing. `code` is that of the HTTP API."""

    code = "refused"


class InvalidError(RefusedError):
    """An option, a name or a UUID is wrong, or a key is in use for another body."""

    code = "invalid"


class TooLargeError(RefusedError):
    """The request is over a limit of the server."""

    code = "too-large"


class FullError(RefusedError):
    """A quota is reached, or the disk is full."""

    code = "full"


class UnauthorizedError(RefusedError):
    """The token is missing or wrong."""

    code = "unauthorized"


class ForbiddenError(RefusedError):
    """The token lacks the right, or the server does not accept the host name."""

    code = "forbidden"


class UnknownJobError(RefusedError):
    """There is no such job, or it was closed."""

    code = "unknown-job"


_REFUSALS = {kind.code: kind for kind in RefusedError.__subclasses__()}


def error_for(code: str, message: str) -> TitanicError:
    """Returns the error that a code of the HTTP API stands for."""
    if code in ("busy", "storage", "stopping"):
        return UnavailableError(message)
    error = _REFUSALS.get(code, RefusedError)(message)
    error.code = code
    return error
