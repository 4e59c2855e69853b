"""Figures 3 and 11: optic flow."""

from typing import Any

import numpy as np

from ..images import samples
from ..panels import _inputs
from ..panels import _tiles as tiles
from ..panels._runs import Run
from ..panels._scene import Scene, Tile
from ..panels._sources import Source
from ..panels._values import Values
from ..render._content import Picture


def _frame(index: int, title: str, **options: Any) -> Tile:
    return Tile(title, lambda v: Picture(v.frames[index]), **options)


def horn_schunck() -> Scene:
    return Scene(
        caption="The colours give the motion from one frame to the next. In our stand-in for the "
        "paper's Urban frames, the photograph moves by (0.5, 0.25) pixels and a disc on it by "
        "(−0.6, −0.5).",
        image="camera",
        runs=[Run("S", "optic-flow", alpha=10000)],
        rows=[
            [
                _frame(0, "Frame 1"),
                _frame(1, "Frame 2"),
                tiles.result("S", "Flow"),
                tiles.colour_key("S"),
            ]
        ],
        echo_tools=False,
    )


def moving_square() -> Scene:
    # On a flat ground, the flow (1, 0) everywhere is exact for both models.
    ramp = 0.3 * np.arange(64)
    f1, f2 = (f + ramp * (f == f.min()) for f in samples.moving_square(64))
    square = Source(f1, "Moving square")

    def frames(v: Values) -> Any:
        if v.image is square and v.f2 is None:
            return v.grey, _inputs.beside("f2", Source.of(f2), v.loaded, v), None
        return _inputs.frames(v)

    def normal(title: str, **options: Any) -> Tile:
        return Tile(title, lambda v: Picture(v.hs.image, "flow"), **options)

    def run(name: str, label: str, model: str, alpha: float) -> Run:
        return Run(
            name, "optic-flow", label, prefix=f"{name}_", fixed={"model": model}, alpha=alpha
        )

    return Scene(
        caption="A square moves one pixel to the right, which shows only at two of its edges. "
        "Horn–Schunck spreads that knowledge to both sides of an edge, Nagel–Enkelmann only into "
        "the square. The echoes are those of the horizontal component. Our ground is a faint ramp, "
        "or nothing would show that it stands still.",
        image=square,
        nodes={"frames": frames},
        pixel=(16.5 / 64, 0.5),
        zoom=(0.26, 0.5, 0.4),
        start={"scale": "log"},
        runs=[
            run("hs", "Horn–Schunck", "horn-schunck", 10),
            run("ne", "Nagel–Enkelmann", "nagel-enkelmann", 1),
        ],
        rows=[
            [
                _frame(0, "Frame 1", zooms=False),
                tiles.result("hs", "Horn–Schunck flow", zooms=False),
                _frame(0, "Frame 1, zoomed"),
                tiles.source("hs", "Horn–Schunck source echo"),
            ],
            [
                normal("Normal flow", zooms=False),
                tiles.result("ne", "Nagel–Enkelmann flow", zooms=False),
                normal("Normal flow, zoomed"),
                tiles.source("ne", "Nagel–Enkelmann source echo"),
            ],
        ],
    )
