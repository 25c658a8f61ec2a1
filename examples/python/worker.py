"""Serves "upper" as a plain 7/MDP worker.

Usage: python3 worker.py [BROKER]. Needs only pyzmq.
The library in docs/python.md does more in fewer lines, over HTTP.
"""

import sys
import time
import traceback

import zmq

BROKER = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"
WORKER = [b"", b"MDPW01"]
READY, REQUEST, REPLY, HEARTBEAT, DISCONNECT = (bytes([n]) for n in range(1, 6))
INTERVAL = 2.5


def upper(body):
    try:
        return [b"".join(body).decode().upper().encode()]
    except UnicodeDecodeError:
        return [b"\x00TITANIC-FAIL", b"the text is not UTF-8"]


def run(handler, body):
    """Returns the reply's frames. An exception has the job retried, and the worker goes on."""
    try:
        return handler(body)
    except Exception as error:
        traceback.print_exc()
        return [b"\x00TITANIC-RETRY", repr(error).encode(errors="replace")]


def serve(socket, handler):
    """Returns when the broker is silent or sends the worker away."""
    socket.send_multipart([*WORKER, READY, b"upper"])
    heard = beaten = time.monotonic()
    while time.monotonic() - heard < 3 * INTERVAL:
        if socket.poll(500):
            _, _, command, *rest = socket.recv_multipart()
            if command == DISCONNECT:
                return
            if command == REQUEST:
                client, _, *body = rest
                socket.send_multipart([*WORKER, REPLY, client, b"", *run(handler, body)])
            heard = time.monotonic()
        if time.monotonic() - beaten > INTERVAL:
            socket.send_multipart([*WORKER, HEARTBEAT])
            beaten = time.monotonic()


def work(handler):
    while True:
        with zmq.Context.instance().socket(zmq.DEALER) as socket:
            socket.linger = 0
            socket.connect(BROKER)
            serve(socket, handler)
        time.sleep(1)


if __name__ == "__main__":
    work(upper)
