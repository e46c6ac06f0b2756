"""HTTP requests and responses in the form that a Lambda function URL gives them."""

import base64
from dataclasses import dataclass

from function import request
from runtime_api import Request, Result


@dataclass
class Page:
    status: int
    headers: dict[str, str]
    cookies: list[str]
    body: bytes


def web_request(method: str, target: str, headers: dict[str, str] | None = None, body: bytes = b"") -> Request:
    path, _, query = target.partition("?")
    lowered = {"host": "localhost"} | {name.lower(): value for name, value in (headers or {}).items()}
    cookies = lowered.pop("cookie", "")
    return request(
        {
            "version": "2.0",
            "rawPath": path,
            "rawQueryString": query,
            "headers": lowered,
            "cookies": cookies.split("; ") if cookies else [],
            "requestContext": {"http": {"method": method, "protocol": "HTTP/1.1", "sourceIp": "127.0.0.1"}},
            "body": base64.b64encode(body).decode(),
            "isBase64Encoded": True,
        }
    )


def page(result: Result) -> Page:
    if result.kind != "response":
        return Page(502, {"content-type": "text/plain"}, [], result.kind.encode() + b": " + result.body)
    answer = result.json()
    body = base64.b64decode(answer["body"]) if answer.get("isBase64Encoded") else answer["body"].encode()
    return Page(answer["statusCode"], answer["headers"], answer.get("cookies", []), body)
