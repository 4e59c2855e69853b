"""`Panel`: what `explore`, `compare`, `explore_compression` and `figure` return."""

import io
import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core import checks as check
from ..core.atomic import replacing
from ..core.checks import Array
from ..core.echoes import Echoes
from . import _code, _tiles
from ._engine import Engine, Frame
from ._scene import Scene
from ._state import State, nearest
from ._values import Values

if TYPE_CHECKING:
    from ._screen import Screen

_ECHO_FORMATS = ("npy", "tif", "tiff")


class Panel(State):
    """A live panel. Display it in a notebook, or drive it from Python.

    Each control is a trait that can be read, set and observed, such as ``panel.lam``, ``panel.x``
    or ``panel.image``; ``panel.trait_names()`` lists them. Setting one returns at once, and the
    work goes on in the background.
    """

    def __init__(self, scene: Scene, values: dict[str, Any] | None = None) -> None:
        self._screen: Screen | None = None
        self._closed = False
        self._building_screen = threading.Lock()
        super().__init__(scene, values or {})
        self._engine = Engine(
            scene, self._snapshot, self._on_frame, self._on_sheet, self._on_status
        )
        self._engine.rebuild()

    def wait(self, timeout: float | None = None) -> None:
        """Return once the panel is up to date, or raise what went wrong."""
        if self._closed:
            raise RuntimeError("This panel is closed. Open a new one.")
        if not self._engine.wait(timeout):
            raise TimeoutError(f"The panel is still working after {timeout:g} s.")
        if error := self._engine.error:
            raise error
        if not self._engine.current:
            raise RuntimeError("The work was cancelled. Change a value, or press Resume.")

    @property
    def echoes(self) -> Echoes:
        """The `Echoes` of the current values. Reading it waits for them."""
        return self._exact()[0][self._scene.principal]

    @property
    def all_echoes(self) -> list[Echoes]:
        """Those of every filter in the panel, in order."""
        v = self._exact()[0]
        return [v[name] for name in self._scene.built if isinstance(v[name], Echoes)]

    @property
    def segment(self) -> Array:
        """Where the source echo is at least `threshold` times its peak, as a boolean image."""
        v = self._exact()[0]
        return _tiles.segment_of(_tiles.echo_data(v, self.echoes), getattr(self, "threshold", 0.1))

    @property
    def code(self) -> str:
        """Python that gives the same results. It takes drawn or converted images from `inputs`."""
        return _code.reproduce(self._scene, *self._exact())[0]

    @property
    def inputs(self) -> dict[str, Array]:
        """The arrays that the filters were given, under their names in `code`."""
        return {k: a.copy() for k, a in _code.reproduce(self._scene, *self._exact())[1].items()}

    @property
    def status(self) -> str:
        """What the panel says above its pictures: progress, an error, or notes on the image."""
        if self._closed:
            return "This panel is closed."
        return self._engine.status().text or " ".join(self._notes())

    @property
    def widget(self) -> Any:
        """The ipywidgets box, to put into a layout of your own."""
        from ._screen import Screen

        with self._building_screen:
            if self._closed:
                raise RuntimeError("This panel is closed. Open a new one.")
            if self._screen is None:
                self._screen = Screen(self)
                self._screen.refresh()
            return self._screen.box

    def reset(self) -> None:
        """Go back to the values that the panel opened with."""
        with self._lock:
            self._restore()
            if frame := self._engine.frame:
                self._on_frame(frame)

    def cancel(self) -> None:
        """Stop the work in the background."""
        self._engine.cancel()

    def save(self, path: str | os.PathLike[str], dpi: int = 200) -> None:
        """Write the views as they stand to a PNG, PDF or SVG file, by its extension."""
        from ..render._static import FORMATS

        file_format = _extension(path, FORMATS)
        dpi = check.integer("dpi", dpi, least=10, most=1200)
        self.wait()
        with replacing(path) as file:
            file.write(self._picture(file_format, dpi))

    def save_echo(self, path: str | os.PathLike[str], kind: str = "source") -> None:
        """Write the "source" or "drain" echo on view to a .npy file or a float TIFF."""
        file_format = _extension(path, _ECHO_FORMATS)
        check.choice("kind", kind, ("source", "drain"))
        self.wait()
        with replacing(path) as file:
            file.write(self._echo_file(file_format, kind))

    def close(self) -> None:
        """Free the panel's threads, widgets and memory."""
        self._closed = True
        self._engine.close()
        with self._building_screen:
            if self._screen is not None:
                self._screen.close()
            self._screen = None
        self._sources.clear()
        self._loaded = None

    def __enter__(self) -> "Panel":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<echo-widgets panel, {self._grid[1]}×{self._grid[0]}>"

    def _ipython_display_(self) -> None:
        from ._display import show

        show(self)

    def _exact(self) -> tuple[Values, dict[str, Any]]:
        self.wait()
        assert self._engine.frame is not None
        return self._engine.values(self._engine.frame)

    def _picture(self, file_format: str, dpi: int) -> bytes:
        from ..render._static import render

        shown, sheet = self._engine.shown, self._engine.sheet
        assert shown is not None and sheet is not None
        notes = [f"{shown.draft}."] if shown.draft else []
        notes += shown.memo["notes"].value if "notes" in shown.memo else []
        return render(sheet, file_format, dpi, " ".join(notes))

    def _echo_file(self, file_format: str, kind: str) -> bytes:
        assert self._engine.frame is not None
        v = self._engine.values(self._engine.frame)[0]
        echo = _tiles.echo_data(v, v[self._scene.principal], kind == "drain")
        buffer = io.BytesIO()
        if file_format == "npy":
            np.save(buffer, echo)
        else:
            import tifffile

            tifffile.imwrite(buffer, echo.astype(np.float32), photometric="minisblack")
        return buffer.getvalue()

    def _notes(self) -> list[str]:
        shown, loaded = self._engine.shown, self._loaded
        if shown is None:
            return []
        notes = []
        if loaded is not None:
            notes = [f"{loaded.name}, {self._grid[1]}×{self._grid[0]}.", *loaded.notes]
        for name in self._scene.built:
            value = shown.memo[name].value
            notes += value if name == "notes" else getattr(value, "notes", ())
        return list(dict.fromkeys(notes))

    def _respond(self, names: Any) -> None:
        if self._closed or not names:
            return
        if names - self._scene.light_names:
            self._engine.rebuild()
        if names & self._scene.light_names:
            self._engine.redraw()
        if screen := self._screen:
            screen.follow(names)

    def _on_frame(self, frame: Frame) -> None:
        """Open on a pixel that has an echo."""
        if not self._placed and "mask" in frame.parameters and frame.state["grid"] == self._grid:
            known = self._engine.values(frame)[0].full_mask
            with self._lock:
                state = self._values()
                masked = "mask" in self._scene.active(state)  # the frame may be out of date
                if masked and known.shape == self._grid and not self._placed:
                    x, y = nearest(known, state["x"], state["y"], np.inf)
                    x2, y2 = nearest(known, state["x2"], state["y2"], np.inf)
                    self.set(x=x, y=y, x2=x2, y2=y2)
                    self._placed = False

    def _on_sheet(self) -> None:
        if screen := self._screen:
            screen.show_sheet()

    def _on_status(self) -> None:
        if screen := self._screen:
            screen.show_status()


def _extension(path: str | os.PathLike[str], allowed: tuple[str, ...]) -> str:
    extension = Path(path).suffix.lower().lstrip(".")
    if extension not in allowed:
        raise ValueError(
            f"path must end in one of .{', .'.join(allowed)}; got {os.fspath(path)!r}."
        )
    return extension
