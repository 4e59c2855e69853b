"""What a panel consists of, as data: controls, nodes and rows of tiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..core.checks import Array
from ..core.parameters import Parameter
from ..render._content import Chart, Picture
from ..render._paint import SCALES
from . import _inputs
from ._inputs import Slot
from ._runs import Run
from ._values import Node, Values

State = Mapping[str, Any]

TOOLS = {
    "point": "Point",
    "brush": "Sum: brush",
    "rectangle": "Sum: rectangle",
    "paint": "Paint mask",
    "erase": "Erase mask",
    "cut": "Draw cut",
}
TOOL = Parameter("tool", "Tool", "point", options=TOOLS)
BRUSH = Parameter("brush", "Brush radius", 4, 0, 30).only(tool=("brush", "paint", "erase", "cut"))
DISPLAY = (
    Parameter("scale", "Scale", "linear", options=SCALES),
    Parameter("joint", "Joint", False),
    Parameter("overlay", "Overlay", False),
)
SEGMENT = (
    Parameter("segmenting", "Segment", False),
    Parameter("threshold", "θ of the peak", 0.1, 1e-4, 1, log=True).only(segmenting=(True,)),
)
SNAP = Parameter("snap", "Snap to mask", True)
COMPONENT = Parameter("component", "Component", 0, options={0: "Horizontal", 1: "Vertical"})


@dataclass(frozen=True, eq=False)
class Tile:
    title: str
    content: Callable[[Values], Picture | Chart]
    share: float | None = None  # of the row's width; what does not fit flows beside the first tile
    small: bool = False  # no colour bar and no readout
    zooms: bool = True  # or shows the whole image, with the window outlined
    cursor: tuple[str, str] = ("x", "y")
    snaps: bool = True  # pointing here snaps to a mask pixel
    group: str = "echo"  # a joint scale spans the echoes of one group
    click: Callable[[Values], dict[str, Any]] | None = None  # traits to set, in place of pinning
    drags: str | None = None  # marks a chart: the trait that its handle sets, or "" for none


@dataclass(frozen=True)
class Draft:
    """A quick stand-in for the exact pictures."""

    label: str
    changes: dict[str, Any]


def reduced_draft(grid: tuple[int, int], pixels: int, current: int = 1) -> list[Draft]:
    """A run on the image reduced to about `pixels`, unless it is nearly that small."""
    reduction = 1
    while grid[0] * grid[1] > 1.3 * pixels * reduction**2:
        reduction *= 2
    if reduction <= current:
        return []
    height, width = _inputs.reduced_grid(grid, reduction)
    return [Draft(f"Preview at {width}×{height}", {"reduction": reduction})]


@dataclass(frozen=True, eq=False)
class Scene:
    """`runs` and the `heavy` nodes are built in the background. Tiles are quick, given those."""

    rows: Sequence[Sequence[Tile]]
    runs: Sequence[Run] = ()
    nodes: Mapping[str, Node] = field(default_factory=dict)
    heavy: Sequence[str] = ()
    controls: Sequence[Parameter] = ()  # beyond those of the runs
    light: Sequence[Parameter] = ()  # controls that only tiles read
    below: Sequence[Parameter] = ()  # more of those, under the views
    tools: Sequence[Parameter] = ()  # and beside the display's controls
    start: State = field(default_factory=dict)  # values that replace the defaults
    hidden: State = field(default_factory=dict)  # state without a control; only tiles read it
    image: Any = "head"  # None: there is no image to choose
    grid: tuple[int, int] | None = None  # ... and this is the size
    pixel: tuple[float, ...] = (138 / 256, 118 / 256)  # x, y as shares of the size; then x2, y2
    zoom: tuple[float, float, float] | None = None  # centre x, y and width, as shares
    region: Callable[[Array], Array] | None = None  # picks the pixels to sum over in an image
    mask: Callable[[tuple[int, int]], Array] | None = None  # a designed mask
    main: str | None = None  # the node behind `panel.echoes`; by default the first built
    drafts: Callable[[State, tuple[int, int]], list[Draft]] | None = None
    # Upper ends of sliders, or labels of options, that depend on the results.
    limits: Callable[[Values], dict[str, Any]] | None = None
    actions: Mapping[str, Callable[[Values], dict[str, Any]]] = field(default_factory=dict)
    title: str = ""
    caption: str = ""
    echo_tools: bool = True

    @cached_property
    def groups(self) -> list[tuple[str, list[Parameter]]]:
        """The controls that decide the results, in labelled rows."""
        by_label: dict[str, list[Parameter]] = {}
        for run in self.runs:
            by_label.setdefault(run.label, []).extend(run.parameters())
        # Controls that several runs share get a row of their own.
        groups = list(by_label.items())
        if len(groups) > 1:
            shared = {p.name for p in _inputs.SHARED}.union(*(run.shared for run in self.runs))
            common = [p for _, group in groups for p in group if p.name in shared]
            groups = [(label, [p for p in g if p.name not in shared]) for label, g in groups]
            groups.append(("", common))
        if self.mask:
            options = {"designed": "The figure's own", **(_inputs.MASK_KIND.options or {})}
            for _, group in groups:
                group[:] = [
                    p.but(options=options, default="designed") if p.name == "mask_kind" else p
                    for p in group
                ]
        last = groups.pop()[1] if groups and not groups[-1][0] else []
        return [*groups, ("", [*last, *self.controls, *self.light])]

    @cached_property
    def loading(self) -> list[Parameter]:
        if self.image is None:
            return []
        return [Slot("image", "Image", self.image), _inputs.SIZE, _inputs.COLOUR, _inputs.PAGE]

    @cached_property
    def display(self) -> list[Parameter]:
        if not self.echo_tools:
            return []
        slots = [p for _, group in self.groups for p in group if isinstance(p, Slot)]
        snap = [SNAP.but(when=p.when) for p in slots if p.name == "mask"]
        component = [COMPONENT.but(when=p.when) for p in slots if p.name == "f2"]
        return [*self.tools, TOOL, BRUSH, *DISPLAY, *SEGMENT, *snap, *component]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Several may have one name. The first that applies is the active one."""
        return [
            *self.loading,
            *(p for _, group in self.groups for p in group),
            *self.below,
            *self.display,
        ]

    @cached_property
    def light_names(self) -> frozenset[str]:
        names = {p.name for p in (*self.light, *self.below, *self.display)} | set(self.hidden)
        return frozenset(names | {"component", "x", "y", "x2", "y2", "pinned", "region", "window"})

    @cached_property
    def tiles(self) -> list[Tile]:
        return [tile for row in self.rows for tile in row]

    @cached_property
    def all_nodes(self) -> dict[str, Node]:
        tiles = {f"tile {index}": tile.content for index, tile in enumerate(self.tiles)}
        runs = {run.name: run for run in self.runs}
        return {**_inputs.nodes(self.mask), **runs, **self.nodes, **tiles}

    @cached_property
    def built(self) -> list[str]:
        """The nodes of a frame. One that is called "notes" holds sentences for the status line."""
        return list(dict.fromkeys([*self.heavy, *(run.name for run in self.runs)]))

    @property
    def principal(self) -> str:
        return self.main or self.built[0]

    def share(self, tile: Tile) -> float:
        return tile.share or 1 / max(3, *(len(row) for row in self.rows))

    def active(self, state: State) -> dict[str, Parameter]:
        found: dict[str, Parameter] = {}
        for parameter in self.parameters:
            if parameter.name not in found and parameter.applies(state):
                found[parameter.name] = parameter
        return found

    def drafts_for(self, state: State, grid: tuple[int, int]) -> list[Draft]:
        if self.drafts is not None:
            return self.drafts(state, grid)
        filters = [run.filter(state) for run in self.runs]
        if any(entry.hurry for entry in filters):
            return [Draft("Preview after a few iterations", {"hurry": True})]
        if filters and all(entry.previews for entry in filters):
            return reduced_draft(grid, 128 * 128)
        return []
