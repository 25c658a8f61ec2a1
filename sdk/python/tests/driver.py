"""The program through which test/libraries runs its scenarios. Its doc.go has the protocol."""

import asyncio
import json
import os
import ssl
import sys
import threading
import time
from base64 import b64decode, b64encode
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NoReturn

import titanic


@dataclass
class Terms:
    a: int
    b: int


@dataclass
class Sum:
    sum: int


ADD = titanic.Service("add", Terms, Sum)
printing = threading.Lock()


def emit(**fields: object) -> None:
    with printing:
        print(json.dumps(fields), flush=True)


def describe(error: Exception) -> dict[str, str]:
    match error:
        case titanic.JobFailedError():
            kind = "failed"
        case titanic.UnknownJobError():
            kind = "unknown"
        case titanic.UnavailableError() | titanic.UntrustedError():
            kind = "unavailable"
        case titanic.WaitTimeoutError():
            kind = "timeout"
        case titanic.RefusedError():
            kind = error.code
        case TypeError() | ValueError():
            kind = "invalid"
        case _:
            kind = repr(error)
    return {"error": kind, "message": str(error)}


def options_of(request: dict[str, Any]) -> dict[str, Any]:
    options = dict(request.get("options") or {})
    if "run_at" in options:
        options["run_at"] = datetime.fromisoformat(options["run_at"])
    return options


def perform(client: titanic.Client, request: dict[str, Any]) -> dict[str, Any]:
    match request["op"]:
        case "submit":
            body = b64decode(request.get("body") or "")
            return {"uuids": [client.submit(request["service"], body, **options_of(request))]}
        case "batch":
            bodies = map(b64decode, request["bodies"])
            return {"uuids": client.submit_batch(request["service"], bodies, **options_of(request))}
        case "flow":
            flow = titanic.Flow()
            for job in request["jobs"]:
                options = {"after": job.get("after")} | options_of(job)
                flow.add(
                    job["service"], b64decode(job.get("body") or ""), name=job.get("name", ""), **options
                )
            return {"uuids": list(client.submit_flow(flow, key=request.get("key") or None).values())}
        case "wait":
            return {"reply": b64encode(client.wait(request["uuid"], timeout=request.get("timeout"))).decode()}
        case "status":
            status = client.status(request["uuid"])
            return {name: getattr(status, name) for name in ("state", "attempts", "last_error", "progress")}
        case "cancel":
            client.cancel(request["uuid"])
        case "close":
            client.close_job(request["uuid"])
        case "add":
            return {"sum": client.call(ADD, Terms(request["a"], request["b"])).sum}
    return {}


def serve_requests(client: titanic.Client) -> None:
    def answer(request: dict[str, Any]) -> None:
        try:
            emit(id=request["id"], **perform(client, request))
        except Exception as error:
            emit(id=request["id"], **describe(error))

    for line in sys.stdin:
        threading.Thread(target=answer, args=[json.loads(line)]).start()


def throw(error: Exception) -> NoReturn:
    raise error


def snooze(job: titanic.Job[bytes]) -> str:
    if job.checkpoint:
        return job.checkpoint
    job.save_checkpoint("half")
    raise titanic.Snooze(0.1)


def block(job: titanic.Job[bytes]) -> str:
    job.progress("blocked")
    while not os.path.exists(job.body):
        time.sleep(0.02)
    return "released"


def hold(job: titanic.Job[bytes]) -> None:
    try:
        job.sleep(3600)
    except titanic.Stopped as stop:
        emit(event="stopped", uuid=job.uuid, reason=stop.reason)
        raise


async def snooze_async(job: titanic.Job[bytes]) -> str:
    if job.checkpoint:
        return job.checkpoint
    await job.save_checkpoint_async("half")
    raise titanic.Snooze(0.1)


async def hold_async(job: titanic.Job[bytes]) -> None:
    try:
        await asyncio.sleep(3600)
    except asyncio.CancelledError:
        emit(event="stopped", uuid=job.uuid, reason=job.stop_reason)
        raise


HANDLERS = {
    "echo": lambda job: job.body,
    "add": lambda job: Sum(job.args.a + job.args.b),
    "join": lambda job: b"+".join(job.frames),
    "meta": lambda job: json.dumps(job.meta),
    "fail": lambda job: throw(titanic.Permanent(job.body.decode())),
    "throw": lambda job: throw(RuntimeError(job.body.decode())),
    "later": lambda job: throw(titanic.Retry(job.body.decode(), after="1h")),
    "snooze": snooze,
    "block": block,
    "hold": hold,
}


def register(worker: titanic.Worker, name: str, use_async: bool) -> None:
    def on_thread(job: titanic.Job[Any]) -> Any:
        emit(event="started", uuid=job.uuid, attempt=job.attempt)
        return HANDLERS[name](job)

    async def on_loop(job: titanic.Job[Any]) -> Any:
        emit(event="started", uuid=job.uuid, attempt=job.attempt)
        if special := {"snooze": snooze_async, "hold": hold_async}.get(name):
            return await special(job)
        return HANDLERS[name](job)

    # "block" stays on a thread, as the scenarios run several at once.
    worker.handle(ADD if name == "add" else name, on_loop if use_async and name != "block" else on_thread)


def main() -> None:
    role, config = sys.argv[-2], json.loads(sys.argv[-1])

    def pick(*names: str) -> dict[str, Any]:
        return {name: config[name] for name in names if name in config}

    tls = ssl.create_default_context(cafile=config["ca"]) if config.get("ca") else None
    client = titanic.Client(config["servers"], tls=tls, **pick("token", "retry_for"))
    if role == "client":
        return serve_requests(client)
    worker = titanic.Worker(client, **pick("concurrency", "lease", "grace"))
    for name in config["services"]:
        register(worker, name, "--async" in sys.argv)
    try:
        worker.run()
    except titanic.TitanicError as error:
        emit(event="error", **describe(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
