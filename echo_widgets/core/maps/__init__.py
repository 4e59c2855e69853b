"""Maps of all echoes: one number, vector or tensor for the echo of each pixel."""

from .result import EchoMaps, echo_maps

__all__ = ["EchoMaps", "echo_maps"]
