"""Runs one of the Lambda examples on this machine, under the layer and AWS's own runtime client."""

import argparse
import contextlib
import signal
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from function import Function, request
from runtime_api import Request
from stage import EXAMPLES, MEZZANINE_VARIABLES, TARGET, Stage
from web import page, web_request

# Each example's runtime, and what must be installed for it.
RUNTIMES = {
    "python": ("python", ["python"]),
    "node": ("node", ["node"]),
    "bash": ("provided", []),
    "mezzanine": ("python", ["python", "mezzanine"]),
}


def invoke(function: Function, events: list[str]) -> int:
    for event in events:
        result = function.invoke(Request(event.encode()))
        text = result.body.decode(errors="replace").rstrip("\n")
        if result.kind != "response":
            print(f"{result.kind}: {text}", file=sys.stderr)
            return 1
        print(text)
    return 0


def serve_site(function: Function, port: int) -> int:
    turn = threading.Lock()

    class Visitor(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            with turn:
                shown = page(function.invoke(web_request(self.command, self.path, dict(self.headers), body)))
            self.send_response(shown.status)
            for name, value in [*shown.headers.items(), *(("Set-Cookie", cookie) for cookie in shown.cookies)]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(shown.body)

        do_POST = do_HEAD = do_GET

    if (result := function.invoke(request({"set_up": {"admin_password": "admin"}}))).kind != "response":
        raise SystemExit(f"{result.kind}: {result.body.decode(errors='replace')}")
    try:
        server = ThreadingHTTPServer(("127.0.0.1", port), Visitor)
    except (OSError, OverflowError) as error:
        raise SystemExit(f"cannot listen on port {port}: {error}; choose another with --port") from None
    print(f"Serving http://127.0.0.1:{server.server_port}/ until Ctrl-C; /admin/ takes admin and admin", flush=True)
    with server, contextlib.suppress(KeyboardInterrupt):
        server.serve_forever()
    return 0


def main() -> int:
    parser = argparse.ArgumentParser("scripts/lambda-example", description=__doc__)
    parser.add_argument("example", choices=RUNTIMES)
    parser.add_argument("events", nargs="*", metavar="EVENT", help="JSON, one for each invocation (default: {})")
    parser.add_argument("--faasfs", type=Path, metavar="BINARY", help="use this instead of a release build")
    parser.add_argument("--store", type=Path, metavar="DIR", help="the data (default: target/lambda-example)")
    parser.add_argument("--port", type=int, default=8000, help="where mezzanine is served (default: 8000)")
    options = parser.parse_intermixed_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    runtime, parts = RUNTIMES[options.example]
    is_site = options.example == "mezzanine"
    with contextlib.closing(Stage(options.faasfs, parts, options.store or TARGET / "lambda-example")) as stage:
        variables = MEZZANINE_VARIABLES if is_site else {}
        deployment = stage.deploy(runtime, EXAMPLES / options.example, options.example, variables, is_sandboxed=False)
        with contextlib.closing(Function(deployment, shows_log=True)) as function:
            if is_site and not options.events:
                return serve_site(function, options.port)
            return invoke(function, options.events or ["{}"])


if __name__ == "__main__":
    sys.exit(main())
