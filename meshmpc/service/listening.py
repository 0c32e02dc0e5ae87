"""Sockets and threads for the HTTP side."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp

from meshmpc.errors import InputError


@contextlib.contextmanager
def listening(app: ASGIApp, host: str, port: int, tls: Path | None = None) -> Iterator[str]:
    """Serve an application for a block, and give its URL. Port 0 picks a free one."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        raise InputError("port", f"cannot listen on {host}:{port}: {error}") from None
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=2,
        ssl_certfile=tls and tls / "tls.crt",
        ssl_keyfile=tls and tls / "tls.key",
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(
        target=server.run, args=([listener],), name="meshmpc-http", daemon=True
    )
    with listener:
        name = f"[{host}]" if ":" in host else host
        url = f"{'https' if tls else 'http'}://{name}:{listener.getsockname()[1]}"
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join(5)
