"""`sleepnet review` on ten days of 12 channels, in a real browser. Needs chromium, Playwright and 6 GB of disk."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Browser, Page, sync_playwright
from processes import write_long_night

OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Timed inside the page: from the key until the next epoch is painted, and until the score is on disk.
TIME_A_KEY = """async (key) => {
    const canvas = document.getElementById("traces"), saved = document.getElementById("saved");
    const until = (node, test) => new Promise((done) => {
        const watch = new MutationObserver(() => test() && done(watch.disconnect()));
        watch.observe(node, { attributes: true, childList: true });
    });
    const before = canvas.dataset.epoch, began = performance.now(), since = () => performance.now() - began;
    const painted = until(canvas, () => ![before, ""].includes(canvas.dataset.epoch))
        .then(() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))).then(since);
    const written = key === "2" ? until(saved, () => saved.textContent.includes("Saved")).then(since) : null;
    document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
    return [await painted, await written];
}"""


def time_keys(page: Page, title: str, key: str, count: int) -> None:
    times = []
    for _ in range(count):
        time.sleep(0.2)  # a fast scorer
        times.append(page.evaluate(TIME_A_KEY, key))
    painted, written = np.array(times, dtype=float).T
    saved = f"; on disk after {np.median(written):.0f} ms" if np.isfinite(written).all() else ""
    print(f"  {title}: median {np.median(painted):.0f} ms, slowest of {count} {painted.max():.0f} ms{saved}")


def measure(browser: Browser, recording: Path, out: Path, model: str, picture: Path | None) -> None:
    page, peak = browser.new_page(viewport={"width": 1366, "height": 680}), [0]
    page.set_default_timeout(900_000)
    words = ["review", recording, "--out", out, "--no-browser", *(["--model", model] if model != "none" else [])]
    began = time.perf_counter()
    with psutil.Popen([sys.executable, "-m", "sleepnet", *words], stdout=subprocess.PIPE, text=True) as server:

        def watch() -> None:
            with suppress(psutil.Error):
                while True:
                    peak[0] = max(peak[0], server.memory_info().rss)
                    time.sleep(0.02)

        threading.Thread(target=watch, daemon=True).start()
        try:
            page.goto(server.stdout.readline().strip())
            page.wait_for_selector("#traces[data-epoch='1']")
            print(f"model {model}: first epoch {time.perf_counter() - began:.1f} s after the command")
            time_keys(page, "score and next epoch, while the overview fills", "2", 20)
            time_keys(page, "an hour on, not fetched ahead, while it fills", "PageDown", 10)
            while not page.evaluate("async () => (await import('./night.js')).night.edition"):
                time.sleep(0.5)
            print(f"  overview complete after {time.perf_counter() - began:.0f} s")
            time_keys(page, "score and next epoch", "2", 30)
            time_keys(page, "an hour on, not fetched ahead", "PageDown", 10)
            print(
                f"  the server's peak memory: {peak[0] / 1e6:.0f} MB; its CPU time: {sum(server.cpu_times()[:2]):.0f} s"
            )
            if picture:
                page.screenshot(path=picture)
        finally:
            server.kill()
            page.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["none", "pretrained"], help="model files, pretrained or none")
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--recording", type=Path, help="use this one instead of making one")
    parser.add_argument("--picture", type=Path, help="save a screenshot of the last page")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as driver:
        recording = arguments.recording or write_long_night(Path(scratch) / "long.edf", 24 * arguments.days)
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        for number, model in enumerate(arguments.models):
            measure(browser, recording, Path(scratch) / f"scoring_{number}.csv", model, arguments.picture)


if __name__ == "__main__":
    main()
