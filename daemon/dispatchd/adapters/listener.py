"""An HTTP listener on a thread of its own, for the service and the gateway."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse, Response

_HEADERS = [("cache-control", "no-store"), ("x-content-type-options", "nosniff")]


@contextmanager
def listening(listen: str, application: Starlette) -> Iterator[str]:
    """Answer at `listen`, such as "127.0.0.1:8080", and give the URL. Port 0 takes any free one."""
    config = uvicorn.Config(
        application,
        log_config=None,
        log_level="warning",
        access_log=False,
        lifespan="off",
        ws="none",
        headers=_HEADERS,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    with _listener(listen) as listener:
        url = f"http://{listen.rpartition(':')[0]}:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join(timeout=5)


def _listener(listen: str) -> socket.socket:
    # Bound on the caller's thread, so that a port in use stops the start instead of leaving the service unwatched.
    host, _, port = listen.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        raise OSError(f"http.listen: cannot listen on {listen}: {error.strerror or error}") from None


def probe(ok: bool, reason: str) -> Response:
    """The answer to a health check."""
    return PlainTextResponse(f"{reason}\n", 200 if ok else 503)
