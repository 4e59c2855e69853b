"""One picture on the screen: a canvas for the pixels, and HTML for all around and above them."""

import io
import threading
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import ipywidgets
import numpy as np
from ipycanvas import Canvas, hold_canvas
from ipycanvas.canvas import COMMANDS
from PIL import Image

from ..core.checks import Array
from ..core.threads import parallel
from ..render._sheet import Painted, Sheet
from ._pointer import Pointer
from ._scene import Tile

# All canvases of a kernel send through one ipycanvas manager, which has no lock of its own.
_sending = threading.Lock()


class View:
    def __init__(
        self,
        tile: Tile,
        share: float,
        pointer: Pointer,
        guard: Callable[..., Any],
        on_ready: Callable[[], None],
    ) -> None:
        self._tile = tile
        self.canvas = canvas = Canvas(width=1, height=1)
        self._frame = ipywidgets.HTML(self._html(tile.title, 1, "", ""))
        self.box = ipywidgets.Box([canvas, self._frame], layout={"width": f"{100 * share:.3f}%"})
        self.box.add_class("ew-view")
        if tile.click:
            self.box.add_class("ew-clickable")
        self.sent: Array | None = None

        def mouse(handler: Callable[..., None]) -> Any:
            return guard(lambda x, y: handler(tile, (x / canvas.width, y / canvas.height)))

        canvas.on_mouse_move(mouse(pointer.move))
        canvas.on_mouse_down(mouse(pointer.down))
        canvas.on_mouse_up(mouse(pointer.up))
        canvas.on_mouse_out(mouse(pointer.out))
        canvas.on_mouse_wheel(guard(lambda _, delta: pointer.wheel(delta)))
        canvas.on_key_down(guard(lambda key, shift, *_: pointer.key(tile, key, shift)))
        canvas.on_touch_start(guard(lambda touches: mouse(pointer.move)(*touches[0])))
        canvas.on_touch_move(guard(lambda touches: mouse(pointer.move)(*touches[0])))

        def connected() -> None:  # a canvas is blank after a page reload
            self.sent = None
            on_ready()

        canvas.on_client_ready(guard(connected))

    def resize(self, sheet: Sheet) -> None:
        """A whole number of canvas pixels for each of the image's, and enough to look sharp."""
        factor = -(-(256 if self._tile.small else 512) // max(sheet.grid))
        height, width = (side * factor for side in sheet.grid)
        if (self.canvas.width, self.canvas.height) != (width, height):
            self.canvas.width, self.canvas.height, self.sent = width, height, None
        self.canvas.layout.width = f"calc((100% - 8px) * {min(1, sheet.aspect):.5f})"
        self.canvas.layout.height = "auto"
        if sheet.aspect != width / height:
            self.canvas.add_class(f"ew-{'wide' if width > height else 'tall'}")
        else:
            self.canvas.remove_class("ew-wide")
            self.canvas.remove_class("ew-tall")

    def describe(self, content: Painted, sheet: Sheet) -> None:
        inside = f'<div class="ew-reason">{escape(content.text)}</div>' if content.blank else ""
        if content.cursor:
            left, top, width, height = content.window
            x, y = (
                (content.cursor[0] + 0.5 - left) / width,
                (content.cursor[1] + 0.5 - top) / height,
            )
            inside = (
                f'<div class="ew-cursor{" ew-pinned" * sheet.pinned}" '
                f'style="left:{x:.3%};top:{y:.3%};'
                f'width:{1 / width:.3%};height:{1 / height:.3%}"></div>'
            )
        if content.outline:
            left, top, width, height = np.divide(content.outline, content.window[2:] * 2)
            inside += (
                f'<div class="ew-outline" style="left:{left:.3%};top:{top:.3%};'
                f'width:{width:.3%};height:{height:.3%}"></div>'
            )
        below = ""
        if content.bar and not self._tile.small:
            ticks = "".join(
                f'<span style="left:{place:.0%};transform:translateX(-{place:.0%})">'
                f"{escape(text)}</span>"
                for place, text in content.bar.ticks
            )
            below = (
                f'<div class="ew-bar" style="background:linear-gradient(90deg,'
                f'{",".join(content.bar.colours)})"></div><div class="ew-ticks">{ticks}</div>'
                f'<div class="ew-readout">{escape(content.readout)}</div>'
            )
        if not content.blank and (content.text or not self._tile.small):
            parts = escape(content.text).replace(" · ", " ·</span> <span>")  # lines break here
            below += f'<div class="ew-figures"><span>{parts}</span></div>'
        self._frame.value = self._html(content.title, sheet.aspect, inside, below)

    @staticmethod
    def _html(title: str, aspect: float, inside: str, below: str) -> str:
        stage = f"aspect-ratio:{aspect:.5f};width:{min(1, aspect):.3%}"
        return (
            f'<div class="ew-title" title="{escape(title)}">{escape(title)}</div>'
            f'<div class="ew-stage" style="{stage}">{inside}</div>{below}'
        )


def _png(rgb: Array) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(rgb).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def send(changed: Sequence[tuple[View, Array]]) -> None:
    """New pixels for these views, in one message.

    `put_image_data` would send RGB as a JPEG, and RGBA at a compression level that takes longer
    than an echo. So its command is sent with a PNG of our own.
    """
    pictures = parallel(_png, [rgb for _, rgb in changed])
    with _sending, hold_canvas():
        for (view, rgb), png in zip(changed, pictures, strict=True):
            canvas, view.sent = view.canvas, rgb
            manager = canvas._canvas_manager
            manager._current_canvas = None  # a reloaded page has forgotten which one that is
            canvas.image_smoothing_enabled = False
            canvas.set_transform(
                canvas.width / rgb.shape[1], 0, 0, canvas.height / rgb.shape[0], 0, 0
            )
            manager.send_draw_command(canvas, COMMANDS["putImageData"], [0, 0], [png])
            manager._current_canvas = None  # or it would keep a closed panel alive
