"""The Python example, with the fault that the trace id names. That id is no part of a request's key."""

import os
import signal
from typing import Any

import handler as example

if os.environ["JOURNAL_MODE"] == "wal":
    assert example.database.execute("pragma journal_mode = wal").fetchone() == ("wal",)


def handler(event: dict[str, Any], context: object) -> object:
    result = example.handler(event, context)
    match os.environ["_X_AMZN_TRACE_ID"]:
        case "error":
            raise RuntimeError("injected")
        case "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        case "kill-before-commit":
            os.kill(os.getppid(), signal.SIGKILL)
    return result
