"""What a panel has drawn, and its widgets as the browser reaches them."""


def board(panel):
    return panel._model.engine.drawn.board


def pictures(panel):
    panel.wait()
    return [cell.content for cell in board(panel).cells]


def widgets(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from widgets(child)


def control(panel, name):
    """None if the panel does not show it."""
    return next((w for w in widgets(panel.widget) if f"ew-is-{name}" in w._dom_classes), None)


def button(panel, text):
    return next((w for w in widgets(panel.widget) if getattr(w, "description", "") == text), None)


def link(panel, index=0):
    """The widget that talks to widget.js; with index 1, that for upload.js."""
    return [w for w in panel.widget.children if "ew-unseen" in w._dom_classes][index]


def gesture(panel, **message):
    """As widget.js sends it."""
    link(panel)._handle_custom_msg({"ticket": "test", **message}, [])
    panel.wait()
