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
from functools import partial
from typing import Any

import uvicorn

from sleepnet.core.errors import DoNotTrustWarning, InputError, SleepnetWarning
from sleepnet.core.progress import say
from sleepnet.review.app import make_app
from sleepnet.review.messages import Json
from sleepnet.review.worklist import Worklist

_HOST = "127.0.0.1"
_SWITCH_SECONDS = 0.0005  # by default a request would wait 5 ms for the staging thread at each NumPy call


def listening(port: int) -> socket.socket:
    """Open a port on this computer alone. With 0, the system chooses a free port."""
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
def noting_warnings(blind: bool) -> Iterator[list[Json]]:
    """Gather warnings for the page as well as printing them, since a scorer does not watch the terminal.

    If the scorer is ``blind``, findings are printed only at the end: they may tell what the model said.
    """
    notes: list[Json] = []
    standard, held = warnings.showwarning, []

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        note = {"text": str(message), "grave": issubclass(category, DoNotTrustWarning)}
        if note in notes:
            return
        if issubclass(category, SleepnetWarning):
            notes.append(note)
        if blind and getattr(message, "finding", None):
            held.append(partial(standard, message, category, *where, **more))
        else:
            standard(message, category, *where, **more)

    warnings.showwarning = show
    try:
        yield notes
    finally:
        warnings.showwarning = standard
        for say_it in held:
            say_it()


def serve(worklist: Worklist, listener: socket.socket, browser: bool) -> None:
    """Print the address, and answer until the process is told to stop."""
    token = secrets.token_urlsafe(24)
    config = uvicorn.Config(
        make_app(worklist, token),
        log_config=None,
        log_level="error",
        access_log=False,  # every address holds the token
        lifespan="off",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=3,
    )
    config.load()
    sys.setswitchinterval(_SWITCH_SECONDS)
    session = worklist.session(worklist.to_show())
    address = f"http://{_HOST}:{listener.getsockname()[1]}/?token={token}"
    print(address, flush=True)
    place = session.scoring.path if len(worklist.items) == 1 else session.scoring.path.parent
    say(f"Score {session.title} at that address. Every key is saved in {place}. Stop with Ctrl-C.")
    if browser:  # some browsers do not return until they are closed
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
    uvicorn.Server(config).run([listener])
