"""Figures 13 to 16: compression. They start on a reduced image, with the parameters scaled."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..core.compression import disk_cache
from ..core.compression.cost import memory_needed, seconds_needed
from ..core.machine import size_text
from ..core.parameters import Parameter
from ..panels import _spectra as spectral
from ..panels import _tiles as tiles
from ..panels._compression import EXCLUDE, LOG, SIDE
from ..panels._inputs import reduced_grid
from ..panels._runs import Run
from ..panels._scene import Scene, Tile, reduced_draft
from ..panels._values import Values
from ._smoothing import HEAD, case

# The paper's four ranks, as shares of the largest.
_SHARES = (0.1, 0.25, 0.5, 1)
_VECTORS = (1, 2, 3, 4, 5, 7, 10, 25, 50, 100, 1000)

_PERCENT = Parameter("percent", "K largest, %", 5.0, 0.1, 10, log=True)
_REDUCTION = Parameter(
    "reduction", "Work at", 2, options={4: "A quarter", 2: "Half", 1: "Full size"}
)


def _rank(v: Values, pixels: int, share: float = 1) -> int:
    return min(pixels, max(1, round(pixels * v.percent / 100 * share)))


def _scene(
    runs: Sequence[Run],
    nodes: dict[str, Any],
    rank: Callable[[Values, int], int],
    held: int,
    **parts: Any,
) -> Scene:
    """Each of the `nodes` is one compression, and `held` of them keep their factors."""

    def cost(v: Values, reduction: int) -> tuple[str, str]:
        height, width = reduced_grid(v.grid, reduction)
        n, k = height * width, rank(v, height * width)
        seconds = len(nodes) * seconds_needed(n, k)
        time = f"{seconds / 60:.0f} min" if seconds > 90 else f"{max(1, seconds):.0f} s"
        memory = size_text(float(f"{memory_needed(n, k) + (held - 1) * 8 * n * k + 4000 * n:.2g}"))
        return f"{width}×{height}", f"about {time}, {memory}"

    def notes(v: Values) -> list[str]:
        size = "Computed at {}, with the parameters scaled to match.".format(*cost(v, v.reduction))
        return [size] * (v.reduction > 1)

    def drafts(state: Any, grid: tuple[int, int]) -> Any:
        smaller = reduced_draft(grid, 64 * 64, state["reduction"])
        return [replace(draft, changes=draft.changes | {"hurry": True}) for draft in smaller]

    parts["controls"] = [*parts.get("controls", ()), _REDUCTION]
    return Scene(
        runs=runs,
        nodes={**nodes, "notes": notes},
        heavy=[*(run.name for run in runs), *nodes, "notes"],
        drafts=drafts,
        limits=lambda v: {"reduction": {r: ": ".join(cost(v, r)) for r in (4, 2, 1)}},
        **parts,
    )


def rebuilt_echoes() -> Scene:
    runs = [case("pm"), case("we")]

    def whole(run: Run) -> Any:
        return lambda v: disk_cache.compressed(v[run.name], _rank(v, v[run.name].shape[0]))

    def part(run: Run, share: float) -> Tile:
        def truncated(v: Values) -> Any:
            C = v[f"C_{run.name}"]
            return C.truncate(_rank(v, C.shape[0], share))

        tile = spectral.rebuilt(truncated, group=run.name)
        return tiles.titled(tile, lambda v: f"{run.label}, {v.percent * share:.3g} %")

    return _scene(
        runs,
        {f"C_{run.name}": whole(run) for run in runs},
        _rank,
        held=2,
        caption="A source echo rebuilt from a growing share of the singular values. Perona–Malik "
        f"needs few of them, and Weickert many. {HEAD}",
        controls=[_PERCENT],
        rows=[
            [
                *(part(run, share) for share in _SHARES),
                tiles.source(run.name, "Exact", group=run.name),
            ]
            for run in runs
        ],
    )


def _spectra(
    caption: str, runs: list[Run], curves: dict[str, Any], controls: list[Parameter]
) -> Scene:
    def chart(v: Values) -> Any:
        rules = tuple(_rank(v, v[runs[0].name].shape[0], share) for share in _SHARES)
        marked = ", ".join(f"{v.percent * share:.3g}" for share in _SHARES)
        title = f"Singular values; the dashed lines are at {marked} %"
        return spectral.spectrum_chart(
            [v[name] for name in curves], v.log, rules=rules, title=title
        )

    return _scene(
        runs,
        curves,
        _rank,
        held=1,
        caption=f"{caption} {HEAD}",
        controls=[*controls, _PERCENT],
        light=[LOG.but(default=False)],
        rows=[[Tile("Spectra", chart, 0.75, drags=""), tiles.image(share=0.25)]],
        echo_tools=False,
    )


def spectra() -> Scene:
    def curve(run: Run) -> Any:
        def node(v: Values) -> Any:
            values, _ = disk_cache.spectrum(v[run.name], _rank(v, v[run.name].shape[0]))
            return spectral.spectrum_curve(run.label, values)

        return node

    runs = [case("pm"), case("we"), case("eed")]
    caption = (
        "The spectrum of EED falls fastest. Under the Weickert diffusivity, each small segment "
        "and each isolated edge pixel adds a singular value near 1."
    )
    return _spectra(caption, runs, {f"{run.name}_curve": curve(run) for run in runs}, [])


def exclusion() -> Scene:
    def curve(name: str) -> Any:
        def node(v: Values) -> Any:
            values, count = disk_cache.spectrum(v.we, _rank(v, v.we.shape[0]), v[name])
            return spectral.spectrum_curve(f"ε = {v[name]:g}: {count} pixels excluded", values)

        return node

    controls = [
        EXCLUDE.but(name=f"exclude_{name}", label=f"ε{index} exclusion", default=value)
        for name, index, value in zip("abc", "₁₂₃", (0.0, 0.05, 0.1), strict=True)
    ]
    caption = (
        "Echoes that keep more than 1 − ε in their own pixel are replaced by unit impulses, which "
        "shortens the plateau. The error that this causes does not show in the spectrum."
    )
    curves = {f"{p.name}_curve": curve(p.name) for p in controls}
    return _spectra(caption, [case("we", label=False)], curves, controls)


def singular_vectors() -> Scene:
    def rank(v: Values, pixels: int) -> int:
        return min(pixels, _VECTORS[-2 if v.hurry else -1])

    def pair(k: int) -> list[Tile]:
        rebuilt = spectral.rebuilt(lambda v: v.C.truncate(min(k, v.C.rank)), small=True)
        return [spectral.vector("C", lambda v: k, small=True), rebuilt]

    cells = [tile for k in _VECTORS for tile in pair(k)]
    cells += [
        tiles.result("pm", "Filtered", small=True),
        tiles.source("pm", "Exact echo", small=True),
    ]
    return _scene(
        [case("pm", label=False)],
        {"C": lambda v: disk_cache.compressed(v.pm, rank(v, v.pm.shape[0]))},
        lambda v, pixels: min(pixels, _VECTORS[-1]),
        held=1,
        caption="Singular vectors, with zero as mid-grey, and beside each the source echo rebuilt "
        f"up to it. The first is flat, and later ones add ever finer detail. {HEAD}",
        light=[SIDE],
        pixel=(0.5, 0.5),
        rows=[cells[start : start + 8] for start in range(0, len(cells), 8)],
    )
