"""A handler for benchmarks. It returns a file's text, which an event can set."""

import os
from typing import Any

PATH = os.environ["FAASFS_MOUNT"] + "/text"


def handler(event: dict[str, Any], context: object) -> str:
    if "write" in event:
        with open(PATH, "w") as file:
            file.write(event["write"])
    with open(PATH) as file:
        return file.read()
