"""Latency and memory in real JupyterLab. It needs Chromium, and Linux for the one-core runs."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from echo_widgets.core.machine import size_text
from tests.browser.lab import Lab

from .common import Peak, duration, table, timed

# The page and the kernel read the same clock.
_PAGE = """() => {
    const now = () => (performance.timeOrigin + performance.now()) / 1000;
    const canvases = [...document.querySelectorAll('.ew-view canvas')];
    window.marks = {};
    for (const kind of ['mousemove', 'mousedown'])
        document.addEventListener(kind, () => { marks[kind] ??= now() }, true);
    const draw = CanvasRenderingContext2D.prototype.drawImage;
    CanvasRenderingContext2D.prototype.drawImage = function (...args) {
        draw.apply(this, args);
        const index = canvases.indexOf(this.canvas);
        requestAnimationFrame(() => { (marks[index] ??= []).push(now()) });
    };
}"""
_KERNEL = """
import time
from echo_widgets.panels import _screen
marks = {}
def marked(function, name):
    def call(*args):
        marks.setdefault(name, time.time())
        value = function(*args)
        marks.setdefault(name + ' done', time.time())
        return value
    return call
p._engine._composer.compose = marked(p._engine._composer.compose, 'compose')
_screen.send = marked(_screen.send, 'send')
"""


def observe(lab: Any, action: Callable[[], Any], pause: int) -> dict[str, Any]:
    lab.python("marks.clear()")
    lab.page.wait_for_timeout(300)
    lab.page.evaluate("marks = {}")
    action()
    lab.page.wait_for_timeout(pause)
    return lab.page.evaluate("marks") | lab.value("marks")


def explorer(lab: Any) -> None:
    page, rng = lab.run("import echo_widgets as ew\np = ew.explore()\np"), np.random.default_rng(0)
    page.evaluate(_PAGE)
    lab.python(_KERNEL)
    hovers, slides = [], []
    for x, y in rng.integers(60, 200, (30, 2)):
        place = lab.place(0, x, y)
        m = observe(lab, lambda place=place: page.mouse.move(*place), 300)
        painted = max(m["2"][0], m["3"][0])
        hovers.append([m["mousemove"], m["compose"], m["compose done"], m["send done"], painted])
    track = page.locator(".ew-is-lam .noUi-base").bounding_box()
    for share in np.tile([0.3, 0.8], 5) + rng.uniform(-0.1, 0.1, 10):
        place = track["x"] + share * track["width"], track["y"] + track["height"] / 2
        m = observe(lab, lambda place=place: page.mouse.click(*place), 1500)
        slides.append([m["1"][0] - m["mousedown"], m["1"][-1] - m["mousedown"]])

    times = {
        "mouse move to both echoes painted": np.ptp(hovers, axis=1),
        **dict(
            zip(
                [
                    "… browser to kernel",
                    "… two echoes and their colours",
                    "… PNG and sending",
                    "… kernel to screen",
                ],
                np.diff(hovers).T,
                strict=True,
            )
        ),
        "λ slider to preview": np.transpose(slides)[0],
        "λ slider to exact picture": np.transpose(slides)[1],
    }
    rows = [
        [name, *map(duration, np.quantile(values, [0.5, 0.9]))] for name, values in times.items()
    ]
    table(["`ew.explore()`", "median", "90th percentile"], rows)

    kernel, peaks = lab.value("__import__('os').getpid()"), []
    for _ in range(3):
        with Peak(kernel) as memory:
            end = time.monotonic() + 30
            while time.monotonic() < end:
                lab.slide(rng.choice(["lam", "sigma", "t"]), rng.uniform(0, 1))
                page.wait_for_timeout(int(rng.choice([0, 300, 1500])))
        peaks.append(size_text(memory.most))
    print(f"\nThe kernel's peak in three half minutes of dragging: {', '.join(peaks)}")


def notebook(name: str) -> list[str]:
    """As on Binder: one core, a limit of 2 GB, and no cached results."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["taskset", "-c", "0", sys.executable, "-m", "echo_widgets"]
        env = {"MEM_LIMIT": str(2 << 30), "ECHO_WIDGETS_CACHE": os.path.join(folder, "cache")}
        with Lab(folder, command, env) as lab, Peak(lab.server.pid, children=True) as memory:
            seconds = timed(lambda: lab.run_notebook(name))[0]
            assert lab.problems() == [], lab.problems()
    return [name, duration(seconds), size_text(memory.most)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Lab(folder) as lab:
        explorer(lab)
    head = ["run all cells, on one core", "time", "peak of server and kernel"]
    table(head, map(notebook, ["1-tour.ipynb", "6-compression.ipynb"]))
