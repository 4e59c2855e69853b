"""A panel's state as traits: their checks, and what follows from a change."""

import threading
from collections.abc import Iterator, MutableSet
from contextlib import contextmanager
from typing import Any

import numpy as np
import traitlets

from ..core import checks as check
from ..core.checks import Array
from ..core.parameters import Parameter
from ..images import Loaded
from ..render._paint import Window
from . import _inputs
from ._inputs import Slot
from ._scene import Scene
from ._sources import Source


def identity(parameter: Parameter) -> tuple[Any, ...]:
    """Parameters that agree in this are one control, and keep its value between filters."""
    default = None if isinstance(parameter, Slot) else parameter.default
    return parameter.name, parameter.label, default, parameter.low, parameter.high


def window_around(x: float, y: float, share: float, grid: tuple[int, int]) -> Window | None:
    """The window of this share of the image that is nearest to having its centre at (x, y)."""
    if share >= 1:
        return None
    width, height = (max(1, round(share * side)) for side in grid[::-1])
    left = int(np.clip(round(x - width / 2), 0, grid[1] - width))
    return left, int(np.clip(round(y - height / 2), 0, grid[0] - height)), width, height


def nearest(mask: Array, x: int, y: int, within: float) -> tuple[int, int]:
    """The mask pixel nearest to (x, y), or (x, y) itself if there is none that close."""
    reach = int(min(within, max(mask.shape)))
    top, left = max(0, y - reach), max(0, x - reach)
    rows, columns = np.nonzero(mask[top : y + reach + 1, left : x + reach + 1])
    distance = np.hypot(columns + left - x, rows + top - y)
    if not len(distance) or distance.min() > within:
        return x, y
    return int(columns[distance.argmin()] + left), int(rows[distance.argmin()] + top)


class _Checked(traitlets.TraitType):
    """Without `allow_none`, which would let None bypass `validate`."""

    def validate(self, state: Any, value: Any) -> Any:
        return state._check(self.name, value) if state._ready else value

    def set(self, state: Any, value: Any) -> None:
        with state._one_update():
            super().set(state, value)


class State(traitlets.HasTraits):
    """One trait for each parameter of a scene, and for the cursor and the zoom."""

    _ready = False

    def __init__(self, scene: Scene, values: dict[str, Any]) -> None:
        super().__init__()
        self._scene, self._lock = scene, threading.RLock()
        self._pending: set[str] | None = None
        self._sources: dict[str, Source | None] = {}
        self._remembered: dict[tuple[Any, ...], Any] = {}
        self._loaded: Loaded | None = None
        self._grid = scene.grid or (0, 0)
        self._placed = False  # the cursor is where the user has put it

        defaults = {"x": 0, "y": 0, "x2": 0, "y2": 0, "pinned": False, "region": None}
        defaults |= {"window": None, "crop": None, **scene.hidden}
        defaults |= {p.name: p.default for p in reversed(scene.parameters)}
        self._names = list(defaults)
        self.add_traits(**{name: _Checked(None) for name in defaults})
        for name, value in defaults.items():
            setattr(self, name, value.copy() if isinstance(value, np.ndarray) else value)
        self._slots = {p.name for p in scene.parameters if isinstance(p, Slot)}
        for name in self._slots:
            self._sources[name] = None if defaults[name] is None else Source.of(defaults[name])
        self._active = {p.name: p for p in reversed(scene.parameters)}
        self._ready = True
        self.observe(self._changed, self._names)
        self._pending = set()
        self._switch_parameters()
        self._take_image()
        self._assign({**scene.start, **values})
        self._start = self._values(), dict(self._active)
        self._pending = None

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names}

    def _snapshot(self) -> dict[str, Any]:
        """What nodes read."""
        with self._lock:
            basics = {
                "image": None,
                "reduction": 1,
                "hurry": False,
                "component": 0,
                "grid": self._grid,
            }
            return basics | self._values() | self._sources

    def set(self, **values: Any) -> None:
        """Set several traits, with one update for all of them."""
        with self._one_update():
            self._assign(values)

    @contextmanager
    def _one_update(self) -> Iterator[MutableSet[str]]:
        """Collects the names of the traits that change, and responds once at the end."""
        with self._lock:
            if self._pending is not None:
                yield self._pending
                return
            names: set[str] = set()
            self._pending = names
            try:
                yield names
            finally:
                self._pending = None
                self._respond(names)

    def _restore(self) -> None:
        values, active = self._start
        # Filters share names such as "model". The start's value means nothing to another filter.
        unused = active.keys() - self._scene.active(values).keys()
        with self._one_update():
            self._assign({name: value for name, value in values.items() if name not in unused})
            self._active |= active
            self._assign({name: values[name] for name in unused})
            self._remembered.clear()
            self._placed = False

    def _assign(self, values: dict[str, Any]) -> None:
        if unknown := [name for name in values if name not in self._names]:
            raise TypeError(
                f"{unknown[0]} is not a trait of this panel. It has: {', '.join(self._names)}."
            )
        # The image decides which pixels there are, and a filter which parameters.
        order = [*_inputs.LOADING, *(p.name for p in self._scene.parameters)]
        for name in sorted(values, key=lambda n: order.index(n) if n in order else len(order)):
            # An array may have been edited in place.
            if values[name] is not getattr(self, name) or isinstance(values[name], np.ndarray):
                setattr(self, name, values[name])
            self._placed |= name in ("x", "y")

    def _respond(self, names: Any) -> None:
        """Called once for each change, with all the traits that it changed."""

    def _check(self, name: str, value: Any) -> Any:
        height, width = self._grid
        if name in ("x", "x2", "y", "y2"):
            return check.integer(name, value, least=0, most=(width if "x" in name else height) - 1)
        if name == "pinned":
            return bool(value)
        if name == "region":
            return None if value is None else check.mask(name, value, self._grid)
        if name == "window" and value is not None:
            if np.shape(value) != (4,):
                raise ValueError(f"window must be None or (x, y, width, height); got {value!r}.")
            x = check.integer("window's x", value[0], least=0, most=width - 1)
            y = check.integer("window's y", value[1], least=0, most=height - 1)
            across = check.integer("window's width", value[2], least=1, most=width - x)
            return (
                x,
                y,
                across,
                check.integer("window's height", value[3], least=1, most=height - y),
            )
        if name == "crop" and np.ndim(value) == 1:
            value = tuple(np.asarray(value).tolist())
        if name in self._slots:
            return self._check_slot(name, value)
        if name in self._active:
            value = self._check_parameter(self._active[name], value)
        if name in _inputs.LOADING and (source := self._sources.get("image")):
            source.load(**_inputs.load_options(self._values() | {name: value}))
        return value

    def _check_parameter(self, p: Parameter, value: Any) -> Any:
        """The kind of value. The filter judges the range, and may allow more than its slider."""
        if p.options is not None:
            if not any(value == option for option in p.options):
                options = ", ".join(map(repr, p.options))
                raise ValueError(f"{p.name} must be one of {options}; got {value!r}.")
            return value
        if isinstance(p.default, bool):
            return bool(value)
        if isinstance(p.default, int):
            return check.integer(p.name, value, least=min(0, int(p.low or 0)))
        return check.number(p.name, value)

    def _check_slot(self, name: str, value: Any) -> Any:
        """Load it now: if that fails, the panel keeps the image that it has."""
        source = None if value is None and name not in ("image", "guidance") else Source.of(value)
        if source and name == "image":
            source.load(**_inputs.load_options(self._values() | {"page": 0, "crop": None}))
        elif source and self._loaded:
            _inputs.beside(name, source, self._loaded, self._values())
        self._sources[name] = source
        if self._pending is not None:
            self._pending.add(name)
        # A copy always counts as a change, also after the user has edited the array in place.
        return value.copy() if isinstance(value, np.ndarray) else value

    def _changed(self, change: Any) -> None:
        with self._one_update() as names:
            names.add(change.name)
            self._follow(change.name)

    def _follow(self, name: str) -> None:
        if name == "image":
            # Page and crop belong to the old image, and the check of one would use the other.
            source, self._sources["image"] = self._sources["image"], None
            self._assign({"page": 0, "crop": None})
            self._sources["image"] = source
        if name in _inputs.LOADING and self._sources.get("image"):
            self._take_image(new=name == "image")
        elif name in ("x", "y"):
            self._placed = True
        elif name in ("mask_kind", "density"):
            self._assign({"mask": None})
        if name not in ("x", "y", "x2", "y2"):
            self._switch_parameters()

    def _take_image(self, new: bool = True) -> None:
        before = self._grid
        if source := self._sources.get("image"):
            self._loaded = source.load(**_inputs.load_options(self._values()))
            self._grid = self._loaded.pixels.shape[:2]
        if not new and self._grid == before and "crop" not in (self._pending or ()):
            return
        # What has the size of the whole image follows a crop. What was drawn on other pixels goes.
        whole = self._loaded and self._loaded.full_shape
        for name in {"mask", "cut", "f2"} & self._slots:
            slot = self._sources[name]
            if slot and (new or slot.load(colour=False, max_side=64).full_shape != whole):
                setattr(self, name, None)
        height, width = self._grid
        sides = (width, height) * 2
        place = zip(("x", "y", "x2", "y2"), (self._scene.pixel * 2)[:4], sides, strict=True)
        zoom = self._scene.zoom
        window = zoom and window_around(zoom[0] * width, zoom[1] * height, zoom[2], self._grid)
        self._assign({name: min(side - 1, int(share * side)) for name, share, side in place})
        pick = self._scene.region
        region = pick(_inputs.grey(self._loaded.pixels)) if pick and self._loaded else None
        self._assign({"region": region, "window": window})
        self._placed = False

    def _switch_parameters(self) -> None:
        """Give each name the value of the parameter that now applies under it."""
        for name in dict.fromkeys(p.name for p in self._scene.parameters):
            values = self._values()
            old = self._active[name]
            new = next(
                (p for p in self._scene.parameters if p.name == name and p.applies(values)), old
            )
            self._active[name] = new
            if identity(new) != identity(old):
                self._remembered[identity(old)] = values[name]
                setattr(self, name, self._remembered.get(identity(new), new.default))
