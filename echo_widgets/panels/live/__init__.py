"""A panel on the screen: what the widgets show of its model, and what their events do to it."""

from .link import Live

__all__ = ["Live"]
