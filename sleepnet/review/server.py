"""Serving the page on this computer alone."""

import os
import secrets
import socket
import sys
import threading
import warnings
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn

from sleepnet.core.errors import DoNotTrustWarning, InputError, SleepnetWarning
from sleepnet.core.progress import say
from sleepnet.review.app import make_app
from sleepnet.review.messages import Json
from sleepnet.review.session import Session

_HOST = "127.0.0.1"
_SHORT_EPOCHS, _SHORT_SECONDS = 1500, 1.0  # a night is staged in about this time, and then opens complete
_SWITCH_SECONDS = 0.0005  # by default a request would wait 5 ms for the staging thread at each NumPy call


def listening(port: int) -> socket.socket:
    """With 0, the system chooses a free port."""
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)  # named, or asyncio delays replies
    try:
        if os.name != "nt":  # on Windows this would share a port that is in use
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((_HOST, port))
        listener.listen()
    except (OSError, OverflowError) as error:
        listener.close()
        cause = getattr(error, "strerror", None) or "ports go from 1 to 65535"
        raise InputError(f"Port {port} cannot be used: {cause}. Choose another --port, or leave it out.") from None
    return listener


@contextmanager
def noting_warnings() -> Iterator[list[Json]]:
    """Warnings are printed as ever, and gathered for the page, since a scorer does not watch the terminal."""
    notes: list[Json] = []
    standard = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        note = {"text": str(message), "grave": issubclass(category, DoNotTrustWarning)}
        if note in notes:
            return
        if issubclass(category, SleepnetWarning):
            notes.append(note)
        standard(message, category, *where, **more)

    warnings.showwarning = show
    try:
        yield notes
    finally:
        warnings.showwarning = standard


def serve(session: Session, listener: socket.socket, notes: list[Json], browser: bool) -> None:
    """Print the address, and answer until the process is told to stop."""
    token = secrets.token_urlsafe(24)
    config = uvicorn.Config(
        make_app(session, token, notes),
        log_config=None,
        log_level="error",
        access_log=False,  # every address holds the token
        lifespan="off",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=3,
    )
    config.load()
    short = session.overview.count <= _SHORT_EPOCHS
    sys.setswitchinterval(_SWITCH_SECONDS)
    session.start(0.0 if short else _SHORT_SECONDS)  # days take long anyway, so the first epoch goes ahead of them
    try:
        if short:
            session.wait(_SHORT_SECONDS)
        address = f"http://{_HOST}:{listener.getsockname()[1]}/?token={token}"
        print(address, flush=True)
        say(f"Score {session.title} at that address. Every key is saved in {session.scoring.path}. Stop with Ctrl-C.")
        if browser:  # some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        uvicorn.Server(config).run([listener])
    finally:
        session.close()
