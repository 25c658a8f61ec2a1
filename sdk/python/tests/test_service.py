"""Typed jobs, with no server."""

import enum
import unittest
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Literal, NewType, NotRequired, TypedDict
from uuid import UUID

from titanic import Service
from titanic._json import dumps

Sku = NewType("Sku", str)


class Speed(enum.Enum):
    SLOW = "slow"


class Address(TypedDict):
    town: str
    floor: NotRequired[int]


@dataclass
class Line:
    sku: Sku
    weight: float = 0
    parts: list["Line"] = field(default_factory=list)


@dataclass
class Order:
    id: UUID
    at: datetime
    due: date | None
    price: Decimal
    speed: Speed
    kind: Literal["gift", "sale"]
    to: Address
    lines: dict[int, Line]
    size: tuple[int, str]
    tags: frozenset[str]


class ServiceTest(unittest.TestCase):
    def test_values_come_back_as_their_types(self) -> None:
        order = Order(
            UUID(int=7),
            datetime(2030, 1, 2, 3, 4, 5, 6, UTC),
            date(2030, 2, 3),
            Decimal("0.10"),
            Speed.SLOW,
            "gift",
            {"town": "Köln \udc80"},
            {1: Line(Sku("a"), 1.5, [Line(Sku("b"))])},
            (2, "m"),
            frozenset("xyz"),
        )
        self.assertEqual(Service("order", Order).decode_args(dumps(order)), order)

    def test_a_newer_submitter_may_add_fields(self) -> None:
        self.assertEqual(Service("line", Line).decode_args(b'{"sku": "a", "new": 1}'), Line(Sku("a")))

    def test_a_misfit_is_named(self) -> None:
        for kind, body, message in [
            (Line, b"{}", r"args\.sku is missing"),
            (Line, b'{"sku": "a", "parts": [{"sku": 1}]}', r"args\.parts\[0\]\.sku must be str, not 1"),
            (Line, b"[]", "args must be Line"),
            (int, b"true", "args must be int, not True"),
            (tuple[int, int], b"[1]", "args must be tuple"),
            (Decimal, b'"x"', "args must be Decimal"),
            (Speed | None, b'"fast"', "args must be Speed"),
            (list[str], b'"abc"', "args must be list"),
        ]:
            with self.subTest(body), self.assertRaisesRegex(ValueError, message):
                Service("x", kind).decode_args(body)
