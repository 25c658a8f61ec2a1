"""Submits TEXT as a job for the service "upper", waits for the reply and prints it.

Usage: python3 client.py TEXT [BROKER]. Needs only pyzmq.
The library in docs/python.md does more in fewer lines, over HTTP.
"""

import json
import sys
import time
import uuid

import zmq

BROKER = sys.argv[2] if len(sys.argv) > 2 else "tcp://127.0.0.1:5555"


def call(service, *body):
    """Returns an answer's status and other frames. Each try has its own socket."""
    for _ in range(3):
        with zmq.Context.instance().socket(zmq.REQ) as socket:
            socket.linger = 0
            socket.connect(BROKER)
            socket.send_multipart([b"MDPC01", service, *body])
            if socket.poll(5000):
                _, _, status, *frames = socket.recv_multipart()
                if status not in (b"200", b"300"):
                    sys.exit(f"{service.decode()} answered {[status, *frames]}")
                return status, frames
    sys.exit(f"no answer from {service.decode()} at {BROKER}; is titanic serve running?")


# With a key, a second try gets the first one's job.
options = json.dumps({"key": uuid.uuid4().hex}).encode()
_, [job] = call(b"titanic.submit", options, b"upper", sys.argv[1].encode())

while True:
    status, reply = call(b"titanic.wait", job, b"2000")
    if status == b"200":
        break
    time.sleep(0.1)  # a loaded server may say 300 early

print(b"".join(reply).decode())
call(b"titanic.close", job)
