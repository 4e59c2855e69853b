"""How time and memory grow with the image, and what happens under a limit of 2 GB."""

import math
import os
import resource
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import echo_widgets as ew
from echo_widgets.core.machine import size_text
from echo_widgets.core.solver.factor import Factor

from .common import Peak, case, duration, isolated, paired, step_matrices, table, timed, warm_up

SIZES = (256, 512, 1024)


def growth(size: int) -> list[float]:
    warm_up()
    S = case("isotropic PM", size)
    matrix, middle = step_matrices(S)[-1], size // 2
    works = lambda: Factor(matrix), lambda: S.source(x=middle, y=middle)
    times = paired(*(lambda work=work: [work() is None for _ in range(4)] for work in works))
    return [*np.divide(times, 4), sum(step.factor.size for step in S._apply._steps)]


def capped(task: str, folder: str) -> list[str]:
    """The system enforces the limit, on all that the process allocates."""
    resource.setrlimit(resource.RLIMIT_DATA, (2_000_000_000,) * 2)
    warm_up()
    with Peak() as memory:
        if task.endswith("photo"):
            seconds, S = timed(lambda: ew.explore(os.path.join(folder, "photo.jpg")).echoes)
        else:
            seconds, S = timed(lambda: case(task.removesuffix(" at 1024×1024"), 1024))
        echo_seconds, echo = timed(lambda: S.source(x=200, y=200))
    assert abs(echo.sum() - 1) < 1e-3
    return [task, duration(seconds), duration(echo_seconds), size_text(memory.most)]


if __name__ == "__main__":
    measured = [isolated(growth, size) for size in SIZES]
    ratios = [(size / SIZES[0]) ** 2 for size in SIZES]
    n_log_n = [
        r * math.log(size) / math.log(SIZES[0]) for r, size in zip(ratios, SIZES, strict=True)
    ]
    rows = [
        [name, *(f"{text(m[k])}, {m[k] / measured[0][k]:.1f}×" for m in measured)]
        for k, (name, text) in enumerate(
            [("factor a step", duration), ("one echo", duration), ("factors kept", size_text)]
        )
    ]
    rows += [
        ["N log N", *(f"{r:.1f}×" for r in n_log_n)],
        ["N^1.5", *(f"{r**1.5:.0f}×" for r in ratios)],
    ]
    table(["isotropic PM", *(f"{size}×{size}" for size in SIZES)], rows)

    with tempfile.TemporaryDirectory() as folder:
        photo = Image.fromarray(ew.samples.astronaut(512, colour=True).astype(np.uint8))
        photo.resize((4000, 3000)).save(Path(folder) / "photo.jpg", quality=92)
        tasks = ["the explorer on a 12-megapixel photo"]
        tasks += [f"{name} at 1024×1024" for name in ("isotropic PM", "EED PM", "isotropic We")]
        head = ["under a limit of 2 GB", "set-up", "one echo", "peak memory"]
        table(head, (isolated(capped, task, folder) for task in tasks))
