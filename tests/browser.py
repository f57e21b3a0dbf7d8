"""Debian's Chromium, driven by Playwright, for the pages that have a script."""

import shutil
from contextlib import contextmanager

import pytest

_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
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
