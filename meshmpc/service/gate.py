"""What a request must pass before any route sees it: the token, and the limit on its size."""

import hmac

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from meshmpc.service.page import ASSETS

MAX_BODY_BYTES = 8 * 2**20
# These tell nothing of the plant.
ALWAYS_OPEN = {"/", "/healthz", "/readyz", *(f"/page/{name}" for name in ASSETS)}


class TokenGate:
    def __init__(self, app: ASGIApp, token: str | None, private: bool = False) -> None:
        """If `private`, reading needs the token too."""
        self._app, self._token, self._private = app, token, private

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        reads = scope.get("method") in ("GET", "HEAD")
        if scope["type"] != "http" or (
            reads and (not self._private or scope["path"] in ALWAYS_OPEN)
        ):
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if not self._token:
            refusal = 401, "the service was started without a token, so nothing can be changed"
        elif scheme.lower() != "bearer" or not given:
            refusal = 401, "this route needs the service's bearer token, and none was given"
        elif not hmac.compare_digest(given.encode("latin-1"), self._token.encode()):
            refusal = 401, "the token is wrong"
        elif (body := await _body(headers, receive)) is None:
            refusal = 413, f"the body is larger than the limit of {MAX_BODY_BYTES // 2**20} MiB"
        else:
            pending: list[Message] = [{"type": "http.request", "body": body}]

            async def again() -> Message:
                return pending.pop() if pending else await receive()

            return await self._app(scope, again, send)
        challenge = {"WWW-Authenticate": "Bearer"} if refusal[0] == 401 else {}
        await JSONResponse({"detail": refusal[1]}, refusal[0], challenge)(scope, receive, send)


async def _body(headers: Headers, receive: Receive) -> bytes | None:
    if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
        return None
    body, more = bytearray(), True
    while more and len(body) <= MAX_BODY_BYTES:
        message = await receive()
        body += message.get("body", b"")
        more = message.get("more_body", False)
    return bytes(body) if len(body) <= MAX_BODY_BYTES else None
