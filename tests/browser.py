"""Debian's Chromium and Firefox, for the pages that have a script."""

import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_FIREFOX = {
    "marionette.port": 0,
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "browser.startup.page": 0,
    "dom.ipc.processPrelaunch.enabled": False,
}
LAPTOP = {"width": 1366, "height": 680}  # what a browser leaves of a 1366 × 768 screen


@contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=[*_OFFLINE, "--disable-sync"])
        yield browser
        browser.close()


class Marionette:
    """Sends WebDriver commands to Firefox, by its own protocol: a length, a colon and JSON."""

    def __init__(self, stream):
        self._stream = stream
        self._receive()
        self("NewSession")

    def _receive(self):
        return json.loads(self._stream.read(int(b"".join(iter(lambda: self._stream.read(1) or b":", b":")))))

    def __call__(self, command, **parameters):
        message = json.dumps([0, 1, f"WebDriver:{command}", parameters]).encode()
        self._stream.write(b"%d:%b" % (len(message), message))
        self._stream.flush()
        _, _, error, result = self._receive()
        assert error is None, error
        return result.get("value") if isinstance(result, dict) else result

    def until(self, expression):
        """Wait until a JavaScript expression is true."""
        script = f"const done = arguments[0], look = () => ({expression}) ? done() : setTimeout(look, 20); look()"
        self("ExecuteAsyncScript", script=script, args=[])

    def click(self, selector):
        (element,) = self("FindElement", using="css selector", value=selector).values()
        self("ElementClick", id=element)

    def type(self, keys):
        actions = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self("PerformActions", actions=[{"type": "key", "id": "keyboard", "actions": actions}])


@contextmanager
def firefox(profile):
    """Debian's Firefox, which Playwright cannot drive. It looks up no name, so it reaches only 127.0.0.1."""
    if (program := shutil.which("firefox-esr") or shutil.which("firefox")) is None:
        pytest.skip("firefox is not on PATH")
    profile.mkdir()
    settings = (f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in _FIREFOX.items())
    (profile / "user.js").write_text("".join(settings), encoding="utf-8")
    words, port = (
        [program, "--headless", "--marionette", "--no-remote", "--profile", profile],
        profile / "MarionetteActivePort",
    )
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(words, env=os.environ | {"HOME": str(profile)}, **quiet) as process:
        try:
            while not (port.exists() and port.read_text().strip()):
                assert process.poll() is None, "Firefox did not start"
                time.sleep(0.1)
            with (
                socket.create_connection(("127.0.0.1", int(port.read_text())), 120) as link,
                link.makefile("rwb") as stream,
            ):
                browser = Marionette(stream)
                browser("SetTimeouts", script=110_000)
                yield browser
        finally:
            process.terminate()
