"""A handler for tests. It runs the code in PROBE_INIT as it loads, and an event's `code` when invoked."""

import http.client
import json
import os
from pathlib import Path
from typing import Any

BASE = "/2018-06-01/runtime"


def call(method: str, path: str, body: bytes | None = None, **headers: str) -> tuple[int, Any, bytes]:
    connection = http.client.HTTPConnection(os.environ["AWS_LAMBDA_RUNTIME_API"])
    connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
    reply = connection.getresponse()
    return reply.status, reply.headers, reply.read()


def hook(name: str, value: object = None) -> Any:
    """Calls the test, by a route that the proxy does not know."""
    return json.loads(call("POST", f"/hook/{name}", json.dumps(value).encode())[2])


def take() -> tuple[str, Any]:
    """For a runtime written by hand: the next event's address, and the event."""
    _, headers, body = call("GET", f"{BASE}/invocation/next")
    return f"{BASE}/invocation/{headers['Lambda-Runtime-Aws-Request-Id']}", json.loads(body)


def add(name: str = "n") -> int:
    path = M / name
    count = int(path.read_text()) + 1 if path.exists() else 1
    path.write_text(str(count))
    return count


def handler(event: dict[str, Any], context: object) -> object:
    globals().update(event=event, context=context, result=None)
    exec(event["code"], globals())  # noqa: S102
    return globals()["result"]


M = Path("/mnt/faasfs")
exec(os.environ.get("PROBE_INIT", ""), globals())  # noqa: S102
