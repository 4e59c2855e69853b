"""A widget stays in a registry of ipywidgets until it is closed, and so do its parts."""

import ipywidgets


def close_all(*roots: object) -> None:
    """Close the widgets in `roots`, with their children, layouts, marks and scales."""
    waiting, seen = list(roots), dict[int, ipywidgets.Widget]()
    while waiting:
        item = waiting.pop()
        if isinstance(item, dict | list | tuple):
            waiting.extend(item.values() if isinstance(item, dict) else item)
        elif isinstance(item, ipywidgets.Widget) and id(item) not in seen:
            seen[id(item)] = item
            # What a library keeps under a private name, it shares with the user's own widgets.
            waiting += [getattr(item, key) for key in item.keys if not key.startswith("_")]
    for widget in seen.values():
        widget.close()
