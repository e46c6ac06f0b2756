"""A strict stand-in for Lambda's Runtime API, for one sandbox. It notes each call that it refuses."""

import json
import re
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from email.message import Message
from http.client import parse_headers
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import unquote

MAX_RESPONSE_BYTES = 6 * 2**20 + 100
BASE = "/2018-06-01/runtime"
ANSWER_ROUTE = re.compile(BASE + "/invocation/([^/]+)/(response|error)")
MAX_HEADER_BYTES = 2 * 2**20

Reply = tuple[int, dict[str, str], bytes]


@dataclass
class Request:
    payload: bytes
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    headers: dict[str, str] = field(default_factory=dict)


@dataclass
class Result:
    """`kind` is response, error, init-error, exit or timeout."""

    kind: str
    body: bytes = b""
    headers: Message = field(default_factory=Message)
    trailers: Message = field(default_factory=Message)

    def json(self) -> Any:
        return json.loads(self.body)


@dataclass
class Delivery:
    request: Request
    deadline: float
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    handed_over_at: float | None = None


class RuntimeApi(ThreadingHTTPServer):
    """Its state is init, snapshot, restoring, polling, running, answered, failed or closed."""

    def __init__(self, function: str, snap_start: bool, prefix: str, keeps_connections: bool) -> None:
        super().__init__(("127.0.0.1", 0), Connection)
        self.address = f"127.0.0.1:{self.server_port}{prefix}"
        self.prefix = prefix
        self.keeps_connections = keeps_connections
        self.function = function
        self.snap_start = snap_start
        self.changed = threading.Condition()
        self.state = "init"
        self.delivery: Delivery | None = None
        self.result: Result | None = None
        self.answered_at = self.polled_at = 0.0
        self.refusals: list[str] = []
        self.other_routes: Callable[[str, bytes], bytes | None] = lambda path, body: None
        self.takes_response: Callable[[], bool] = lambda: True
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def enter(self, state: str) -> None:
        with self.changed:
            if self.state != "closed":
                self.state = state
            self.changed.notify_all()

    def close(self) -> None:
        self.enter("closed")
        self.shutdown()
        self.server_close()

    def respond(self, method: str, path: str, sent: Result) -> Reply:
        if not path.startswith(self.prefix):
            return self.refuse(404, path)
        path = path.removeprefix(self.prefix)
        if not path.startswith(BASE):
            body = self.other_routes(path, sent.body)
            return (404, {}, b"") if body is None else (200, {"X-Echo": sent.headers.get("X-Echo", "")}, body)
        with self.changed:
            if self.state == "closed":
                return 500, {}, b""
            if method == "POST" and (match := ANSWER_ROUTE.fullmatch(path)):
                return self.take_answer(unquote(match[1]), match[2], sent)
            match method, path.removeprefix(BASE), self.state:
                case "GET", "/invocation/next", "restoring" | "polling" | "running" | "answered":
                    return self.next_event()
                case "GET", "/invocation/next", "init" if not self.snap_start:
                    return self.next_event()
                case "GET", "/restore/next", "init" if self.snap_start:
                    self.enter("snapshot")
                    self.changed.wait_for(lambda: self.state != "snapshot")
                    return 200, {}, b""
                case ("POST", "/init/error", "init") | ("POST", "/restore/error", "restoring"):
                    return self.settle("init-error", sent, "failed")
            return self.refuse(403, f"{method} {path} while {self.state}")

    def next_event(self) -> Reply:
        if self.state != "running":
            self.polled_at = time.perf_counter()
            self.enter("polling")
        self.changed.wait_for(lambda: self.state != "polling")
        if self.state != "running" or self.delivery is None:
            return 500, {}, b""
        delivery = self.delivery
        headers = {
            "Content-Type": "application/json",
            "Lambda-Runtime-Aws-Request-Id": delivery.request.id,
            "Lambda-Runtime-Deadline-Ms": str(int(delivery.deadline * 1000)),
            "Lambda-Runtime-Invocation-Id": delivery.id,
            "Lambda-Runtime-Invoked-Function-Arn": f"arn:aws:lambda:local:000000000000:function:{self.function}",
        } | delivery.request.headers
        delivery.handed_over_at = time.perf_counter()
        return 200, {name: value for name, value in headers.items() if value}, delivery.request.payload

    def take_answer(self, request_id: str, kind: str, sent: Result) -> Reply:
        delivery = self.delivery
        if delivery is None or request_id != delivery.request.id:
            return self.refuse(400, f"an answer to the unknown request {request_id}")
        if sent.headers.get("Lambda-Runtime-Invocation-Id", delivery.id) != delivery.id:
            return self.refuse(400, "an answer to another delivery")
        if self.state != "running":
            return self.refuse(403, f"an answer while {self.state}")
        mode = sent.headers.get("Lambda-Runtime-Function-Response-Mode")
        if mode not in (None, "streaming"):
            return self.refuse(400, f"the response mode {mode}")
        if len(sent.body) > MAX_RESPONSE_BYTES and not mode:
            self.settle("error", Result("", b'{"errorType": "Function.ResponseSizeTooLarge"}'), "answered")
            return self.refuse(413, "an oversized response")
        if kind == "response" and not self.takes_response():
            return 500, {}, b""
        if "Lambda-Runtime-Function-Error-Type" in sent.trailers:
            kind = "error"
        return self.settle(kind, sent, "answered")

    def settle(self, kind: str, sent: Result, state: str) -> Reply:
        sent.kind = kind
        self.result, self.answered_at = sent, time.perf_counter()
        self.enter(state)
        return 202, {"Content-Type": "application/json"}, b'{"status":"OK"}'

    def refuse(self, status: int, what: str) -> Reply:
        self.refusals.append(f"{status}: {what}")
        return status, {}, json.dumps({"errorMessage": what}).encode()


class Connection(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: RuntimeApi

    def handle(self) -> None:
        """Parses by hand, because the library refuses long headers and knows no chunked bodies."""
        try:
            while line := self.rfile.readline().decode():
                method, path, _ = line.split()
                status, headers, body = self.server.respond(method, path, self.read_message())
                head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
                self.wfile.write(f"HTTP/1.1 {status} -\r\n{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
                if not self.server.keeps_connections:
                    return
        except (ConnectionError, EOFError):
            pass

    def read_message(self) -> Result:
        sent = Result("")
        while (line := self.rfile.readline(MAX_HEADER_BYTES)) != b"\r\n":
            if not line.endswith(b"\r\n"):
                raise EOFError
            name, _, value = line.decode().partition(":")
            sent.headers[name] = value.strip()
        if sent.headers.get("Transfer-Encoding") != "chunked":
            sent.body = self.read_exactly(int(sent.headers.get("Content-Length", 0)))
            return sent
        chunks = []
        while size := self.read_chunk_size():
            chunks.append(self.read_exactly(size + 2)[:-2])
        sent.body, sent.trailers = b"".join(chunks), parse_headers(self.rfile)
        return sent

    def read_chunk_size(self) -> int:
        if not (line := self.rfile.readline()):
            raise EOFError
        return int(line, 16)

    def read_exactly(self, size: int) -> bytes:
        if len(data := self.rfile.read(size)) < size:
            raise EOFError
        return data
