"""A panel's widgets: controls, views and the status line."""

import base64
import threading
from collections.abc import Callable
from functools import partial
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import ipywidgets

from ..core.parameters import Parameter
from ..render._content import Chart
from . import _code, _inputs
from ._controls import Control, button, control_for
from ._inputs import Slot
from ._pointer import Pointer
from ._scene import TOOLS
from ._state import identity
from ._view import View, send

if TYPE_CHECKING:
    from ._panel import Panel

_HINT = "Hover for the echo · click pins · arrows move · Esc lets go · wheel zooms · drag pans"
_DOWNLOADS = {
    "Save…": None,
    "View as PNG": ("png", "view"),
    "View as PDF": ("pdf", "view"),
    "Source echo as .npy": ("npy", "source"),
    "Source echo as TIFF": ("tif", "source"),
    "Drain echo as .npy": ("npy", "drain"),
    "Drain echo as TIFF": ("tif", "drain"),
}
_NEEDS = {"paint": "mask", "erase": "mask", "cut": "cut"}


def _row(children: list[Any], kind: str = "ew-row") -> Any:
    return ipywidgets.Box(children).add_class(kind)


class Screen:
    def __init__(self, panel: "Panel") -> None:
        self._panel: Any = panel
        self._scene, self._engine = panel._scene, panel._engine
        self._lock = threading.RLock()
        self._controls: dict[tuple[Any, ...], Control] = {}
        self._pointer = Pointer(panel)
        self._limited: Any = None
        self._make_views()
        self._make_tools()
        scene = self._scene
        self._rows = [_row([]) for _ in range(len(scene.groups) + 3)]
        self._labels = [
            ipywidgets.HTML(f"<b>{escape(label)}</b>").add_class("ew-label")
            for label, _ in scene.groups
        ]
        # Labels share one width, and the rows that wrap hang beside them.
        indent = f"{1.1 + 0.63 * max(len(label) for label, _ in scene.groups):.1f}em"
        for row, label, (text, _) in zip(self._rows[1:], self._labels, scene.groups, strict=False):
            if text:
                row.layout.padding = f"0 0 0 {indent}"
                label.layout.width, label.layout.margin = indent, f"0 -8px 0 -{indent}"
        style = (files(__package__) / "_style.css").read_text(encoding="utf-8")
        caption = (
            f'<div class="ew-caption"><b>{escape(scene.title)}</b> {escape(scene.caption)}</div>'
            * bool(scene.caption)
        )
        self.nothing = ipywidgets.Box().add_class("ew-nothing")
        self.box = ipywidgets.VBox(
            [
                ipywidgets.HTML(f"<style>{style}</style>{caption}").add_class("ew-head"),
                *self._rows[:-2],
                _row([self._status, self._stop], "ew-status"),
                *self._view_rows,
                *self._rows[-2:],
                self._link,
                self._code,
            ]
        ).add_class("ew-panel")

    def _guard(self, callback: Callable[..., Any]) -> Callable[..., None]:
        """ipywidgets would hide the callback's exception in a log."""

        def guarded(*arguments: Any) -> None:
            try:
                callback(*arguments)
            except Exception as error:
                self._engine.complain(error)

        return guarded

    def _make_views(self) -> None:
        self._views: list[Any] = []
        for tile in self._scene.tiles:
            share = self._scene.share(tile)
            if tile.drags is None:
                view: Any = View(tile, share, self._pointer, self._guard, self._engine.redraw)
            else:
                from ._plot import Plot

                view = Plot(share, self._guard(partial(self._set, tile.drags)))
            self._views.append(view)
        boxes = (view.box for view in self._views)
        self._view_rows = [_row([next(boxes) for _ in row], "ew-views") for row in self._scene.rows]
        for box, row in zip(self._view_rows, self._scene.rows, strict=True):
            if sum(map(self._scene.share, row)) > 1.01:
                box.add_class("ew-flowing")

    def _make_tools(self) -> None:
        panel = self._panel

        def press(text: str, tooltip: str, action: Callable[[], Any], icon: str = "") -> Any:
            return button(text, tooltip, self._guard(action), icon)

        self._status = ipywidgets.HTML()
        self._stop = press("Cancel", "Stop or resume the work", self._stop_or_resume)
        self._link, self._code = ipywidgets.HTML(), ipywidgets.HTML()
        self._unpin = press(
            "Unpin", "Follow the mouse again (Esc)", lambda: panel.set(pinned=False), "thumb-tack"
        )
        self._clear = press(
            "Clear sum", "Back to single echoes (Esc)", lambda: panel.set(region=None)
        )
        self._crop = press(
            "Crop to view",
            "Work on this region, at up to full resolution",
            self._crop_to_view,
            "crop",
        )
        self._whole = press("Whole image", "Undo the crop", lambda: self._set("crop", None))
        self._zoom = [
            press("", "Zoom in (+)", lambda: self._pointer.zoom(2), "search-plus"),
            press("", "Zoom out (−)", lambda: self._pointer.zoom(0.5), "search-minus"),
        ]
        self._actions = [
            press(text, text, partial(self._act, action))
            for text, action in self._scene.actions.items()
        ]
        self._save = ipywidgets.Dropdown(options=list(_DOWNLOADS)).add_class("ew-save")
        self._save.observe(self._guard(self._download), "value")
        self._show_code = ipywidgets.ToggleButton(
            description="Code", icon="code", tooltip="The code that reproduces this"
        )
        self._show_code.observe(self._guard(lambda _: self.show_sheet()), "value")
        self._reset = press(
            "Reset", "Back to the starting values", lambda: self._engine.chore(panel.reset)
        )
        self._break = ipywidgets.Box().add_class("ew-break")
        self._gap = ipywidgets.Box().add_class("ew-gap")

    def _set(self, name: str, value: Any) -> None:
        if name not in _inputs.LOADING and name not in self._panel._slots:
            self._panel.set(**{name: value})
            return

        def load() -> None:  # decoding can take seconds
            try:
                self._panel.set(**{name: value})
            finally:
                self.follow({name})

        self._engine.chore(load)

    def _act(self, action: Callable[..., dict[str, Any]]) -> None:
        if self._engine.shown is not None:
            self._panel.set(**action(self._engine.values(self._engine.shown)[0]))

    def _stop_or_resume(self) -> None:
        if self._engine.status().phase == "cancelled":
            self._engine.rebuild()
        else:
            self._engine.cancel()

    def _crop_to_view(self) -> None:
        panel = self._panel
        (height, width), (x, y, across, down) = panel._grid, panel.window
        left, top, *full = panel.crop or (0, 0, *panel._loaded.full_shape[::-1])
        xs = [left + edge * full[0] // width for edge in (x, x + across)]
        ys = [top + edge * full[1] // height for edge in (y, y + down)]
        self._set("crop", (xs[0], ys[0], xs[1] - xs[0], ys[1] - ys[0]))

    def _download(self, change: Any) -> None:
        """A link with the file in it, because on Binder the kernel's disk is not the user's."""
        if (choice := _DOWNLOADS[change.new]) is None:
            return
        self._save.index = 0
        file_format, kind = choice

        def offer() -> None:
            if not self._engine.current:
                raise ValueError("The pictures are not up to date yet. Save again when they are.")
            panel = self._panel
            data = (
                panel._picture(file_format, 200)
                if kind == "view"
                else panel._echo_file(file_format, kind)
            )
            name = f"{kind}-x{panel.x}-y{panel.y}.{file_format}"
            self._link.value = (
                f'<a class="ew-link" download="{name}" href="data:application/octet-stream;base64,'
                f'{base64.b64encode(data).decode()}">Download {name}</a>'
            )

        self._engine.chore(offer)

    def refresh(self) -> None:
        self.follow(set(self._panel._names))
        self.show_sheet()
        self.show_status()

    def follow(self, names: set[str]) -> None:
        """Bring the controls in line with these traits."""
        if names <= {"x", "y", "x2", "y2"}:
            return
        panel, scene = self._panel, self._scene
        with panel._lock:
            state = panel._snapshot()
            active, loaded = scene.active(state), panel._loaded
            tools = {k: v for k, v in TOOLS.items() if _NEEDS.get(k, "tool") in active}
            if tools and state["tool"] not in tools:
                panel.tool = state["tool"] = "point"

            def widgets(parameters: list[Parameter]) -> list[Any]:
                return [
                    self._control(p, state, names).widget
                    for p in parameters
                    if active.get(p.name) is p
                ]

            useful = {"colour": loaded and loaded.has_colour, "page": loaded and loaded.pages > 1}
            first = widgets([p for p in scene.loading if useful.get(p.name, True)])
            first += widgets([p for _, group in scene.groups for p in group if isinstance(p, Slot)])
            if loaded:
                first += [self._crop] * bool(state["window"]) + [self._whole] * bool(state["crop"])
                if useful["page"]:
                    self._controls[identity(_inputs.PAGE)].limit(loaded.pages - 1)
            rows = [[*first, self._gap, self._save, self._show_code, self._reset]]
            for label, (text, group) in zip(self._labels, scene.groups, strict=True):
                own = widgets([p for p in group if not isinstance(p, Slot)])
                sliders = [widget for widget in own if "ew-number" in widget._dom_classes]
                if not text and len(own) > 4 and len(sliders) > 2 and own[0] not in sliders:
                    # Choices on one line and sliders on the next, where they would wrap anyway.
                    own = [w for w in own if w not in sliders] + [self._break, *sliders]
                rows.append([label, *own] if text and own else own)
            rows.append(widgets(list(scene.below)) + self._actions)
            last = widgets(scene.display) + self._zoom * scene.echo_tools
            rows.append(
                last
                + [self._unpin] * state["pinned"]
                + [self._clear] * (state["region"] is not None)
            )
            if tools:
                choice = self._controls[identity(active["tool"])]
                choice.limit(tools)
                choice.show(state["tool"])  # it may not have been among the options before
            for box, children in zip(self._rows, rows, strict=True):
                box.children = children

    def _control(self, parameter: Parameter, state: dict[str, Any], changed: set[str]) -> Control:
        key, value = identity(parameter), state[parameter.name]
        if key not in self._controls:
            self._controls[key] = control_for(parameter, self._guard(self._set))
        if parameter.name in changed or not any(
            self._controls[key].widget in row.children for row in self._rows
        ):
            self._controls[key].show(value)
        return self._controls[key]

    def show_sheet(self) -> None:
        with self._lock:
            sheet, frame = self._engine.sheet, self._engine.frame
            if sheet is None or frame is None:
                return
            pairs = list(
                zip(self._views, (cell.content for row in sheet.rows for cell in row), strict=True)
            )
            pictures = [
                (view, content) for view, content in pairs if not isinstance(content, Chart)
            ]
            for view, _ in pictures:
                view.resize(sheet)
            send(
                [(view, content.rgb) for view, content in pictures if view.sent is not content.rgb]
            )
            for view, content in pairs:
                view.show(content) if isinstance(content, Chart) else view.describe(content, sheet)
            if not self._show_code.value:
                self._code.value = ""
            elif not frame.draft:
                code = _code.reproduce(self._scene, *self._engine.values(frame))[0]
                self._code.value = f'<pre class="ew-code">{escape(code)}</pre>'
            if self._scene.limits and self._limited != (frame.request, frame.draft):
                self._limited = frame.request, frame.draft
                for name, limit in self._scene.limits(self._engine.values(frame)[0]).items():
                    if name in frame.parameters and (
                        control := self._controls.get(identity(frame.parameters[name]))
                    ):
                        control.limit(limit)

    def show_status(self) -> None:
        with self._lock:
            status = self._engine.status()
            bar = ""
            if status.busy:
                width = "" if status.fraction is None else f' style="width:{status.fraction:.0%}"'
                kind = "ew-progress" if width else "ew-progress ew-endless"
                bar = f'<span class="{kind}"><i{width}></i></span>'
            text = escape(status.text or " ".join(self._panel._notes()))
            hint = (
                ""
                if status.text or not self._scene.echo_tools
                else f'<span class="ew-hint">{_HINT}</span>'
            )
            self._status.value = (
                f'<div class="ew-{status.phase}" role="status">{bar}<span>{text}</span>{hint}</div>'
            )
            self._stop.description = "Resume" if status.phase == "cancelled" else "Cancel"
            self._stop.layout.display = (
                None if status.busy or status.phase == "cancelled" else "none"
            )
            stale = not self._engine.current and status.phase in ("error", "cancelled")
            (self.box.add_class if stale else self.box.remove_class)("ew-stale")

    def close(self) -> None:
        """A widget stays in a registry of ipywidgets until it is closed, and so do its parts."""
        roots = [vars(self), *map(vars, self._views), *map(vars, self._controls.values())]
        seen: dict[int, Any] = {}
        while roots:
            item = roots.pop()
            if isinstance(item, dict | list | tuple):
                roots.extend(item.values() if isinstance(item, dict) else item)
            elif isinstance(item, ipywidgets.Widget) and id(item) not in seen:
                seen[id(item)] = item
                roots += [getattr(item, key) for key in item.keys if key != "_canvas_manager"]
        for widget in seen.values():
            widget.close()
