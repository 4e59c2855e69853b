"""`explore_compression`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.compression import disk_cache, sizes
from ..core.compression.compressed import Compressed
from ..core.parameters import Parameter
from ..render._content import Chart, Curve, Picture
from ..render._paint import number
from . import _spectra, _tiles
from ._chosen import chosen_run, fixed, given_echoes
from ._panel import Panel
from ._runs import Run
from ._scene import Draft, Scene, Tile, reduced_draft
from ._values import Node, Values

_GALLERY = 16
_DRAFT_RANK = 96

RANK = Parameter("rank", "K computed", 328, 1, 3300)
EXCLUDE = Parameter("exclude", "ε exclusion", 0.0, 0, 0.5)
PLOT = Parameter(
    "plot", "Plot", "spectrum", options={"spectrum": "Spectrum", "bytes": "Error against bytes"}
)
LOG = Parameter("log", "Log axis", True)
SIDE = Parameter("side", "Vectors", "left", options={"left": "Left", "right": "Right"})
_SHOWN = Parameter("k", "k rank", 100, 1, 328)
_BELOW = (
    LOG,
    SIDE,
    Parameter("first", "Gallery from", 1, 1, 328),
    Parameter("show_excluded", "Show excluded", False),
)

_RESERVED = (
    *(p.name for p in (RANK, EXCLUDE, PLOT, _SHOWN, *_BELOW)),
    *("vector", "kept", "C", "curve", "sizes", "rebuilt", "exact_echo", "rebuilt_echo"),
)


def explore_compression(image: Any = None, filter: Any = None, **values: Any) -> Panel:
    """The spectrum of a filter, its singular vectors, and its echoes rebuilt at any rank.

    Parameters
    ----------
    image, filter
        As for `explore`. A `Compressed`, or a .echo file, is shown against its own full rank.
    **values
        Starting values, such as ``k=50`` for the rank on view, ``rank=328`` for the rank that is
        computed, or ``exclude=0.1``.

    Returns
    -------
    Panel
        Its `echoes` is the compressed form at rank k.
    """
    echoes, run = given_echoes(image, filter), None
    controls = [RANK, EXCLUDE, PLOT]
    parts: dict[str, Any]
    if echoes is None:
        run, values = chosen_run(filter, values, _RESERVED)
        parts = {"runs": [run], "image": "head" if image is None else image, "start": {"size": 256}}
    else:
        parts = fixed({"S": echoes})

    nodes: dict[str, Node] = {
        "C": lambda v: disk_cache.compressed(v.S, min(v.rank, v.S.shape[0]), v.exclude),
        "curve": lambda v: _spectra.spectrum_curve(_label(v, run), v.C.singular_values),
        "sizes": _sizes_of,
        "rebuilt": lambda v: v.C.truncate(min(v.k, v.C.rank)),
        "exact_echo": lambda v: _tiles.echo_data(v, v.S),
        "rebuilt_echo": lambda v: _tiles.echo_data(v, v.rebuilt),
    }
    hidden = {"vector": 2, "kept": ()}
    if isinstance(echoes, Compressed):
        controls, nodes["C"] = [], lambda v: echoes
        hidden |= {"exclude": 0, "plot": "spectrum", "rank": echoes.rank}

    def drafts(state: Any, grid: tuple[int, int]) -> list[Draft]:
        if isinstance(echoes, Compressed):
            return []
        low = {"rank": min(state["rank"], _DRAFT_RANK), "plot": "spectrum"}
        if run and run.filter(state).previews and (smaller := reduced_draft(grid, 64 * 64)):
            return [Draft(f"{smaller[0].label} and rank {low['rank']}", smaller[0].changes | low)]
        if state["rank"] > 44 and grid[0] * grid[1] > 64 * 64:
            return [Draft("Preview at rank 22", low | {"rank": 22})]
        return []

    top = [
        Tile("Exact echo", _exact, 0.2),
        Tile("Rebuilt echo", _rebuilt, 0.2),
        Tile("Difference", _difference, 0.2, group="difference"),
        Tile("Spectrum", _chart, 0.4, drags="k"),
    ]
    gallery = [_spectra.vector("C", lambda v: v.vector, share=0.2)]
    gallery += [_thumbnail(offset) for offset in range(_GALLERY)]
    parts |= {
        "nodes": parts.get("nodes", {}) | nodes,
        "heavy": ["S", "C", "curve", "sizes"],
        "light": [_SHOWN, *parts.get("light", ())],
        "start": parts.get("start", {}) | {"joint": True},
    }
    scene = Scene(
        [top, gallery],
        **parts,
        controls=controls,
        below=_BELOW,
        hidden=hidden,
        main="rebuilt",
        drafts=drafts,
        limits=_limits,
        actions={"Keep curve": _keep, "Clear curves": lambda v: {"kept": ()}},
    )
    return Panel(scene, values)


def _label(v: Values, run: Run | None) -> str:
    words, settings = ([run.filter(v).title], run.settings(v)) if run else (["S"], {})
    for p in run.filter(v).parameters if run else ():
        value = settings.get(p.name)
        if value is not None and not isinstance(value, bool) and p.applies(settings):
            symbol, unreduced = p.label.split()[0], v.reduction**p.length
            words.append(p.options[value] if p.options else f"{symbol} {value * unreduced:g}")
    return ", ".join(words + [f"ε {v.exclude:g}"] * bool(v.exclude))


def _limits(v: Values) -> dict[str, Any]:
    rank = v.C.rank if v.reduction == 1 and v.rank > 22 else max(v.k, v.C.rank, v.first)
    return {"k": rank, "first": rank, "rank": min(3300, v.grid[0] * v.grid[1] * v.S.components)}


def _keep(v: Values) -> dict[str, Any]:
    curve = v.curve if v.reduction == 1 else replace(v.curve, label=f"{v.curve.label} (preview)")
    return {"kept": (*(c for c in v.kept if c.label != curve.label), curve)[-6:]}


def _thumbnail(offset: int) -> Tile:
    def pick(v: Values) -> dict[str, Any]:
        return {"vector": v.first + offset}

    return _spectra.vector("C", lambda v: v.first + offset, share=0.1, small=True, click=pick)


def _exact(v: Values) -> Picture:
    marks, text = (), _tiles.summary(v.exact_echo)
    if v.show_excluded:
        marks, text = _spectra.excluded_marks(v.C), f"{v.C.excluded.sum()} pixels excluded"
    title = f"Echo at rank {v.C.rank}" if v.S is v.C else None
    return Picture(v.exact_echo, "echo", title, text, marks, _tiles.under(v.S))


def _rebuilt(v: Values) -> Picture:
    title, text = f"Rebuilt at rank {v.rebuilt.rank}", _spectra.size_line(v.rebuilt)
    return Picture(v.rebuilt_echo, "echo", title, text, under=_tiles.under(v.S))


def _difference(v: Values) -> Picture:
    difference = v.rebuilt_echo - v.exact_echo
    mse = np.mean(np.square(v.rebuilt.result - v.S.result))
    text = f"norm {number(float(np.linalg.norm(difference)))} · result MSE {number(mse)}"
    return Picture(difference, "echo", "Rebuilt − exact", text, under=_tiles.under(v.S))


def _sizes_of(v: Values) -> tuple[Curve, ...]:
    if v.plot != "bytes":
        return ()
    errors = sizes.errors_by_rank(v.C)
    norm = max(errors[0], 1e-3)
    tolerances = np.geomspace(np.clip(errors[-1], 1e-3 * norm, 0.05 * norm), norm / 2, 4)
    counts, reached = sizes.paper_sizes(v.C)
    return (
        Curve("The paper's method", counts, np.maximum(reached, 1e-9)),
        Curve("Ours, as saved files", *sizes.file_sizes(v.S, tolerances.tolist())),
    )


def _chart(v: Values) -> Chart:
    if v.sizes:
        point = (max(1, v.rebuilt.nbytes), max(1e-9, v.rebuilt.error))
        return Chart(
            v.sizes,
            "bytes",
            "Frobenius error",
            True,
            True,
            point=point,
            title="Error against bytes",
        )
    marked = (v.vector, v.curve.y[v.vector - 1]) if 1 <= v.vector <= v.C.rank else None
    title = "Spectrum: drag the red marker to set k"
    return _spectra.spectrum_chart(
        (v.curve, *v.kept), v.log, handle=v.rebuilt.rank, point=marked, title=title
    )
