"""Figures 3 and 11: optic flow."""

import numpy as np

from ..images import samples
from ..images.inputs import Source, beside
from ..panels.compute import inputs
from ..panels.compute.arrangement import Arrangement, View
from ..panels.compute.filtering import Filtering
from ..panels.compute.results import Results
from ..panels.state.settings import FRAME_2, IMAGE
from ..panels.state.snapshot import reading
from ..panels.state.start import Start
from ..panels.views import echoes, images
from ..panels.views.images import STILL, WHOLE
from ..render.board import Place


def horn_schunck() -> Arrangement:
    flow = Filtering("S", "optic-flow", start={"alpha": 10000})
    row = [
        images.image(lambda r: r.of(inputs.frames).first, "Frame 1"),
        images.image(lambda r: r.of(inputs.frames).second, "Frame 2"),
        images.result(flow, "Flow"),
        images.colour_key(flow),
    ]
    return Arrangement(
        [row],
        [flow],
        Start("camera"),
        caption="The colours give the motion from one frame to the next. In our stand-in for the "
        "paper's Urban frames, the photograph moves by (0.5, 0.25) pixels and a disc on it by "
        "(−0.6, −0.5).",
    )


def moving_square() -> Arrangement:
    # On a flat ground, the flow (1, 0) everywhere is exact for both models.
    ramp = 0.3 * np.arange(64)
    square, moved = (
        Source(f + ramp * (f == f.min()), "Moving square") for f in samples.moving_square(64)
    )

    def frames(r: Results) -> inputs.Frames:
        if r[IMAGE] is square and r[FRAME_2] is None:
            return inputs.Frames(r.of(inputs.grey), beside("f2", moved, square, reading(r)))
        return r.of(inputs.frames)

    def filtering(name: str, label: str, model: str, alpha: float) -> Filtering:
        fixed, start = {"model": model}, {"alpha": alpha}
        return Filtering(
            name, "optic-flow", label, prefix=f"{name}_", fixed=fixed, start=start, frames=frames
        )

    hs = filtering("hs", "Horn–Schunck", "horn-schunck", 10)
    ne = filtering("ne", "Nagel–Enkelmann", "nagel-enkelmann", 1)

    def frame(title: str, place: Place) -> View:
        return images.image(lambda r: r.of(frames).first, title, place)

    def normal(title: str, place: Place) -> View:
        return View(title, lambda r: images.flow_picture(r.of(hs).image), place)

    rows = [
        [
            given(title, WHOLE),
            images.result(f, f"{f.label} flow", WHOLE),
            given(f"{title}, zoomed", STILL),
            echoes.source(f, f"{f.label} echo"),
        ]
        for f, given, title in ((hs, frame, "Frame 1"), (ne, normal, "Normal flow"))
    ]
    return Arrangement(
        rows,
        [hs, ne],
        Start(square, values={"scale": "log"}, pixel=(16.5 / 64, 0.5), zoom=(0.26, 0.5, 0.4)),
        caption="A square moves one pixel to the right, which shows only at two of its edges. "
        "Horn–Schunck spreads that knowledge to both sides of an edge, Nagel–Enkelmann only into "
        "the square. The echoes are those of the horizontal component. Our ground is a faint ramp, "
        "or nothing would show that it stands still.",
    )
