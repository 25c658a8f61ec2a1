"""HTTP calls to the first of several servers that answers."""

import http.client
import json
import os
import random
import ssl
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from ._errors import TitanicError, UnavailableError, UntrustedError, error_for

_MAX_IDLE = 32  # connections kept for each server
_SLOWEST_UPLOAD = 500_000  # bytes a second
# For answers that are a proxy's, and so have no code.
_CODES = {401: "unauthorized", 403: "forbidden", 408: "busy", 413: "too-large", 429: "busy"}


def backoff() -> Iterator[float]:
    """Yields pauses that double up to 2 s, varied so that callers do not return together."""
    pause = 0.05
    while True:
        yield pause * random.uniform(0.5, 1)
        pause = min(2 * pause, 2)


def _close_all(connections: deque[http.client.HTTPConnection]) -> None:
    with suppress(IndexError):
        while True:
            connections.pop().close()


class _Server:
    def __init__(self, url: str, tls: ssl.SSLContext | None) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.query:
            raise ValueError('a server must be the URL of its HTTP API, such as "http://127.0.0.1:5580"')
        self.url = url
        self._tls = (tls or ssl.create_default_context()) if parts.scheme == "https" else None
        self._address = parts.hostname, parts.port or (443 if self._tls else 80)
        self._prefix = parts.path.rstrip("/") + "/api/v1"
        self._idle: deque[http.client.HTTPConnection] = deque()
        self._pid = os.getpid()
        weakref.finalize(self, _close_all, self._idle)

    def send(
        self, route: str, body: bytes | None, headers: dict[str, str], timeout: float
    ) -> tuple[int, bytes]:
        if self._pid != os.getpid():  # a forked child must not read its parent's answers
            _close_all(self._idle)
            self._pid = os.getpid()
        # The server may have closed an idle connection. Every call is safe to repeat.
        with suppress(IndexError, ConnectionError, ssl.SSLEOFError):
            return self._send_on(self._idle.pop(), route, body, headers, timeout)
        if self._tls:
            secure = http.client.HTTPSConnection(*self._address, context=self._tls)
            return self._send_on(secure, route, body, headers, timeout)
        return self._send_on(http.client.HTTPConnection(*self._address), route, body, headers, timeout)

    def _send_on(
        self,
        connection: http.client.HTTPConnection,
        route: str,
        body: bytes | None,
        headers: dict[str, str],
        timeout: float,
    ) -> tuple[int, bytes]:
        method, path = route.split()
        try:
            if connection.sock is None:
                connection.timeout = timeout
                connection.connect()
            else:
                connection.sock.settimeout(timeout)
            # A server that refuses a large body hangs up, but has answered first.
            with suppress(ConnectionError, ssl.SSLEOFError):
                connection.request(method, self._prefix + path, body, headers)
            response = connection.getresponse()
            answer = response.status, response.read()
        except BaseException:
            connection.close()
            raise
        if len(self._idle) < _MAX_IDLE:
            self._idle.append(connection)
        else:
            connection.close()
        return answer


class Transport:
    """Keeps to one server until that fails. Threads may share it."""

    def __init__(
        self, urls: Sequence[str], token: str | None, tls: ssl.SSLContext | None, timeout: float
    ) -> None:
        if not urls:
            raise ValueError("the list of servers is empty; give at least one URL")
        self.timeout = timeout
        self._servers = [_Server(url, tls) for url in urls]
        self._current = 0
        self._headers = {"Content-Type": "application/json"}
        if token := (token or "").strip():
            if not (token.isascii() and token.isprintable()):
                raise ValueError("the token must be one line of ASCII")
            self._headers["Authorization"] = f"Bearer {token}"

    def call(self, route: str, body: bytes | None, timeout: float) -> Any:
        """Tries each server once. `route` is a method and a path, such as "POST /batch"."""
        timeout += len(body or b"") / _SLOWEST_UPLOAD
        failures: list[TitanicError] = []
        first = self._current
        for step in range(len(self._servers)):
            index = (first + step) % len(self._servers)
            server = self._servers[index]
            try:
                answer = _read(*server.send(route, body, self._headers, timeout))
            except ssl.SSLCertVerificationError as error:
                remedy = "give the client its authority, with tls=ssl.create_default_context(cafile=...)"
                failures.append(
                    UntrustedError(f"cannot trust {server.url}: {error.verify_message}; {remedy}")
                )
            except (OSError, http.client.HTTPException, UnavailableError) as error:
                failures.append(UnavailableError(f"{server.url} is not serving: {error}"))
            else:
                if step:
                    self._current = index
                return answer
        untrusted = all(isinstance(failure, UntrustedError) for failure in failures)
        raise (UntrustedError if untrusted else UnavailableError)("; ".join(map(str, failures)))


def _read(status: int, body: bytes) -> Any:
    try:
        answer = json.loads(body)
    except ValueError:
        answer = None
    if isinstance(answer, dict):
        # A batch is answered 200 even if its submission, of which we send one, is refused.
        refusal = answer["receipts"][0].get("error") if "receipts" in answer else answer
        if refusal and "code" in refusal and "message" in refusal:
            raise error_for(str(refusal["code"]), refusal["message"])
        if status < 300:
            return answer
    code = "busy" if status >= 500 else _CODES.get(status, "refused")
    raise error_for(
        code, f"the answer, with status {status}, is not Titanic's; check the URL: {body[:200]!r}"
    )
