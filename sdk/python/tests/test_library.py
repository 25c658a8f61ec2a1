"""What the shared scenarios do not reach. test/libraries runs this, with a server in SERVER_URL."""

import asyncio
import os
import socket
import sys
import threading
import time
import unittest
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import titanic

URL = os.environ["SERVER_URL"]
PATIENCE = 30
client = titanic.Client(URL)


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.02)


class ClientTest(unittest.TestCase):
    def test_mistakes_are_named(self) -> None:
        for error, text, mistake in [
            (ValueError, "http://", lambda: titanic.Client("tcp://127.0.0.1:5555")),
            (ValueError, "one line", lambda: titanic.Client(URL, token="a\nb")),
            (TypeError, "'prority'", lambda: client.submit("idle", b"", prority=1)),
            (TypeError, "Service", lambda: client.submit("idle", {"a": 1})),
            (TypeError, "list of bodies", lambda: client.submit_batch("idle", "abc")),
            (titanic.InvalidError, "UUID", lambda: client.status("../status")),
            (titanic.InvalidError, "ttl", lambda: client.submit("idle", b"", ttl="soon")),
            (titanic.TooLargeError, "limit", lambda: client.submit("idle", bytes(30 << 20))),
        ]:
            with self.subTest(text), self.assertRaisesRegex(error, text):
                mistake()

    def test_times_are_pythons_own(self) -> None:
        status = client.status(client.submit("idle", b"", delay=timedelta(days=7), key=None))
        self.assertEqual(status.run_at - status.created_at, timedelta(days=7))
        moment = datetime(2100, 1, 2, tzinfo=UTC)
        self.assertEqual(client.status(client.submit("idle", b"", run_at=moment)).run_at, moment)

    def test_a_server_that_hangs_is_passed_over(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as silent:
            two = titanic.Client([f"http://127.0.0.1:{silent.getsockname()[1]}", URL], request_timeout=1)
            self.assertEqual(two.status(two.submit("idle", b"")).state, "pending")

    def test_a_forked_child_has_its_own_connections(self) -> None:
        mine, childs = client.submit_batch("idle", ["a", "b"])
        pid = os.fork()
        uuid, right = mine if pid else childs, False
        try:
            right = all(client.status(uuid).uuid == uuid for _ in range(100))
        finally:
            if not pid:
                os._exit(0 if right else 1)
        self.assertEqual((right, os.waitpid(pid, 0)[1]), (True, 0))


class WorkerTest(unittest.TestCase):
    def test_many_jobs_are_followed_together(self) -> None:
        invert = titanic.Service("invert", int, float)
        worker = titanic.Worker(client, concurrency=4)

        @worker.handle(invert)
        def _(job: titanic.Job[int]) -> float:
            return 1 / job.args

        with self.assertLogs("titanic"), worker:
            uuids = client.submit_batch(invert, [1, 0, 4], max_attempts=1)
            self.assertEqual(client.wait_all([uuids[2], uuids[0].upper()], invert), [0.25, 1])
            errors = {result.uuid: result.error for result in client.as_completed(uuids)}
            self.assertRegex(errors.pop(uuids[1]).reason, r"(?s)^ZeroDivisionError.*1 / job.args")
            self.assertEqual(errors, {uuids[0]: None, uuids[2]: None})
            with self.assertRaisesRegex(titanic.JobFailedError, "args must be int"):
                client.call("invert", '"one"')

    def test_call_closes_only_a_job_that_is_its_own(self) -> None:
        worker = titanic.Worker(client)
        worker.handle("own", lambda job: job.uuid)
        with worker:
            self.assertRaises(titanic.UnknownJobError, client.status, client.call("own", b"").decode())
            self.assertEqual(client.status(client.call("own", b"", key="k").decode()).state, "done")

    def test_no_handler_or_outcome_holds_up_the_worker(self) -> None:
        def snooze_badly(_: object) -> None:
            raise titanic.Snooze("a while")

        cases = {
            "over the limit": lambda _: bytes(30 << 20),
            "frames": lambda _: [b""] * 70_000,
            "snooze": snooze_badly,
            "not dict": lambda _: {},
            "SystemExit": lambda _: sys.exit(1),
            "checkpoint has": lambda job: job.save_checkpoint("é" * 40_000),
        }
        worker = titanic.Worker(client, concurrency=8)
        worker.handle("bad", lambda job: cases[job.body.decode()](job))
        with self.assertLogs("titanic"), worker:
            for reason, uuid in zip(cases, client.submit_batch("bad", cases, max_attempts=1)):
                with self.subTest(reason), self.assertRaisesRegex(titanic.JobFailedError, reason):
                    client.wait(uuid, timeout=PATIENCE)

    def test_a_thread_that_ignores_the_stop_loses_its_job(self) -> None:
        release = threading.Event()
        self.addCleanup(release.set)
        worker = titanic.Worker(client, grace=0)

        @worker.handle("deaf")
        def _(job: titanic.Job[bytes]) -> None:
            job.progress("é" * 3000)
            release.wait()

        with worker:
            uuid = client.submit("deaf", b"")
            until(lambda: client.status(uuid).progress == "é" * 2048)
        status = client.status(uuid)
        self.assertEqual((status.state, status.attempts), ("pending", 0))


class AsyncTest(unittest.IsolatedAsyncioTestCase):
    async def test_handlers_share_the_callers_loop_and_a_cancel_stops_gracefully(self) -> None:
        both, release = asyncio.Barrier(3), asyncio.Event()

        async def meet(job: titanic.Job[bytes]) -> bytes:
            await both.wait()
            await release.wait()
            return job.body

        worker = titanic.Worker(client, concurrency=2)
        worker.handle("direct", meet)
        worker.handle("wrapped", lambda job: meet(job))
        uuids = [client.submit(name, name) for name in ("direct", "wrapped")]
        running = asyncio.create_task(worker.run_async())
        await asyncio.wait_for(both.wait(), PATIENCE)
        running.cancel()
        release.set()
        with self.assertRaises(asyncio.CancelledError):
            await running
        self.assertEqual(client.wait_all(uuids, timeout=0), [b"direct", b"wrapped"])
