"""`figure`: the 16 figures of the paper by number."""

from collections.abc import Callable
from dataclasses import replace
from html import escape
from typing import Any

from ..core import checks as check
from ..panels._panel import Panel
from ..panels._scene import Scene
from . import _compression, _flow, _inpainting, _osmosis, _smoothing

FIGURES: dict[int, tuple[str, Callable[[], Scene]]] = {
    1: ("Inpainting from 5 % of the pixels", _inpainting.sparse_data),
    2: ("Osmosis from a square to a head", _osmosis.evolution),
    3: ("Horn–Schunck optic flow", _flow.horn_schunck),
    4: ("Diffusion, bilateral filter and NL means", _smoothing.three_philosophies),
    5: ("Segments from source echoes", _smoothing.segments),
    6: ("Inpainting a dipole", _inpainting.dipole),
    7: ("A disc from four dipoles", _inpainting.four_dipoles),
    8: ("Cumulative echoes at the edge of a rectangle", _inpainting.rectangle),
    9: ("Cumulative echoes in a photograph", _inpainting.photograph),
    10: ("Osmosis echoes over time", _osmosis.echoes),
    11: ("Optic flow echoes", _flow.moving_square),
    12: ("The three cases for compression", _smoothing.three_cases),
    13: ("An echo rebuilt from few singular values", _compression.rebuilt_echoes),
    14: ("Three spectra", _compression.spectra),
    15: ("Singular vectors", _compression.singular_vectors),
    16: ("Spectra with exclusion", _compression.exclusion),
}


class _Titles(dict[int, str]):
    """The figures' titles by number, which display as a list."""

    def __repr__(self) -> str:
        return "\n".join(f"{number:2}  {title}" for number, title in self.items())

    def _repr_html_(self) -> str:
        return "<ol>" + "".join(f"<li>{escape(title)}</li>" for title in self.values()) + "</ol>"


def figure(n: int | None = None, image: Any = None, **values: Any) -> Any:
    """A figure of "The Filter Echo" as a live panel, or without `n` the list of them.

    Parameters
    ----------
    n : int
        From 1 to 16.
    image : array_like, path or sample name, optional
        In place of our stand-in for the paper's image.
    **values
        Starting values of the panel's traits. Figures 13 to 16 start at half the side length;
        ``reduction=1`` gives the full size.

    Returns
    -------
    Panel
        Its Reset button goes back to the paper's values.
    """
    if n is None:
        return _Titles({number: title for number, (title, _) in FIGURES.items()})
    title, make = FIGURES[check.integer("n", n, least=1, most=len(FIGURES))]
    scene = make()
    scene = replace(scene, title=f"Figure {n}. {title}.", start={"size": 256, **scene.start})
    return Panel(scene, values if image is None else {"image": image, **values})
