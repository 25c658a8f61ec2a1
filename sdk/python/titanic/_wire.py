"""Frames, durations and UUIDs as the HTTP API writes them."""

import base64
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TypeAlias

from ._errors import InvalidError

Body: TypeAlias = bytes | str | Sequence[bytes | str]
"""One frame or a list of frames. Text is sent as UTF-8."""

Duration: TypeAlias = float | timedelta | str
"""Seconds, a timedelta, or text such as "1h30m"."""


def encode_frames(body: object) -> list[dict[str, str]]:
    encoded = []
    for frame in body if isinstance(body, list | tuple) else [body]:
        if isinstance(frame, str):
            frame = frame.encode()
        if not isinstance(frame, bytes | bytearray | memoryview):
            raise TypeError(
                f"a frame must be bytes or str, not {type(frame).__name__}; for JSON, use a Service"
            )
        encoded.append({"base64": base64.b64encode(frame).decode()})
    return encoded


def decode_frames(frames: Sequence[Mapping[str, str]]) -> list[bytes]:
    return [f["text"].encode() if "text" in f else base64.b64decode(f.get("base64", "")) for f in frames]


def seconds(duration: float | timedelta) -> float:
    return duration.total_seconds() if isinstance(duration, timedelta) else duration


def duration_text(duration: Duration) -> str:
    """A negative duration, such as the time until a moment that has passed, becomes zero."""
    return duration if isinstance(duration, str) else f"{max(seconds(duration), 0):.6f}s"


def canonical_uuid(uuid: str) -> str:
    """Returns a UUID as the server writes it, which is also safe in a path."""
    digits = str(uuid).replace("-", "").lower()
    if not re.fullmatch("[0-9a-f]{32}", digits):
        raise InvalidError(f"{uuid!r:.80} is not a job's UUID; use what submit returned")
    return digits
