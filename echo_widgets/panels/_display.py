"""A panel as a notebook's output: live where there is a browser, and a PNG where there is none."""

import os
import threading
from typing import TYPE_CHECKING, Any

from IPython.core.getipython import get_ipython
from IPython.display import display

if TYPE_CHECKING:
    from ._panel import Panel

_VIEW = "application/vnd.jupyter.widget-view+json"
_DPI = 75


def _has_browser() -> bool:
    """nbconvert, nbval and papermill run cells without allowing input(). So does Voilà."""
    kernel = getattr(get_ipython(), "kernel", None)
    return bool(getattr(kernel, "_allow_stdin", False)) or "VOILA_REQUEST_URL" in os.environ


def _still(panel: "Panel") -> dict[str, Any]:
    return {"image/png": panel._picture("png", _DPI), "text/plain": repr(panel)}


def show(panel: "Panel") -> None:
    if not _has_browser():
        panel.wait()  # nobody would see an error inside the panel, so it fails the cell
        display(_still(panel), raw=True)
        return
    display({_VIEW: _reference(panel.widget), "text/plain": ""}, raw=True)
    # The picture for readers without a kernel arrives later. Updating the output above would
    # rebuild the panel under the mouse, so it goes in an output of its own, behind an empty widget.
    assert panel._screen is not None
    hidden = {_VIEW: _reference(panel._screen.nothing), "text/plain": ""}
    handle = display(hidden, raw=True, display_id=True)

    def add_picture() -> None:
        engine = panel._engine
        engine.wait(None, until=lambda: engine.current)
        if engine.sheet is not None and not panel._closed:
            handle.update(hidden | _still(panel), raw=True)

    threading.Thread(target=add_picture, name="echo-still", daemon=True).start()


def _reference(widget: Any) -> dict[str, Any]:
    return {"version_major": 2, "version_minor": 0, "model_id": widget.model_id}
