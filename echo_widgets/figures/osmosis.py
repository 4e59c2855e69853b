"""Figures 2 and 10: osmosis."""

from ..core.checks import Array
from ..panels.compute import inputs
from ..panels.compute.arrangement import Arrangement, View
from ..panels.compute.filtering import Filtering
from ..panels.compute.results import Results
from ..panels.state.settings import REDUCTION
from ..panels.state.start import Start
from ..panels.views import echoes as echo_views
from ..panels.views import images
from ..render.board import Place
from .smoothing import HEAD

_TIMES = {"a": 25, "b": 250, "c": 2500, "d": 500_000}
_START = Start("square", values={"guidance": "head"}, pixel=(112 / 256, 80 / 256))


def _matched(r: Results) -> Array:
    """With the mean of the guidance, the steady state is the guidance itself."""
    f = r.of(inputs.grey)
    return f * (r.of(inputs.guidance).mean() / f.mean()) if f.mean() > 0 else f


def _filters() -> list[Filtering]:
    return [
        Filtering(
            name,
            "osmosis",
            prefix=f"{name}_",
            fixed={"steady": False},
            start={"t": t},
            labels={"t": f"T{index} time"},
            grey=_matched,
        )
        for index, (name, t) in zip("₁₂₃₄", _TIMES.items(), strict=True)
    ]


def _timed(view: View, filtering: Filtering, words: str = "") -> View:
    def title(r: Results) -> str:
        return f"{words}T = {float(str(filtering.arguments(r)['t'])) * r[REDUCTION] ** 2:g}"

    return view.titled(title)


def evolution() -> Arrangement:
    filters, sixth = _filters(), Place(share=1 / 6)
    given = [
        images.image(_matched, "Initial image", sixth),
        images.image(inputs.guidance, "Guidance", sixth),
    ]
    return Arrangement(
        [[*given, *(_timed(images.result(f), f) for f in filters)]],
        filters,
        _START,
        caption="Osmosis keeps the mean of the initial image and takes its structure from the "
        "guidance, fine detail first. The initial image is scaled to the mean of the guidance. "
        + HEAD,
    )


def echoes() -> Arrangement:
    filters = _filters()
    return Arrangement(
        [
            [_timed(echo_views.source(f), f, "Source echo, ") for f in filters],
            [_timed(echo_views.drain(f), f, "Drain echo, ") for f in filters],
        ],
        filters,
        _START,
        caption="With time, every source echo becomes the guidance image, and every drain echo a "
        f"constant: S ends with rank 1. {HEAD}",
    )
