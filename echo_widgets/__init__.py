"""Source and drain echoes of image filters, live in Jupyter.

The names in ``__all__`` are the public interface. The subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each name is imported on first use, so that `import echo_widgets` loads neither numba nor widgets.
_HOMES = {
    "Echoes": "core.echoes",
    "homogeneous_diffusion": "core.filters._diffusion",
    "nonlinear_diffusion": "core.filters._diffusion",
    "edge_enhancing_diffusion": "core.filters._diffusion",
    "bilateral": "core.filters._averages",
    "nl_means": "core.filters._averages",
    "guided": "core.filters._guided",
    "inpainting": "core.filters._inpainting",
    "osmosis": "core.filters._osmosis",
    "drift_field": "core.filters._osmosis",
    "optic_flow": "core.filters._flow",
    "normal_flow": "core.filters._flow",
    "from_matrix": "core.filters._custom",
    "from_function": "core.filters._custom",
    "from_steps": "core.filters._custom",
    "compress": "core.compression._compress",
    "Compressed": "core.compression._compressed",
    "load": "core.compression._compressed",
    "frobenius_error": "core.compression._errors",
    "mean_squared_error": "core.compression._errors",
    "load_image": "images",
}
_MODULES = ("samples", "masks")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".images.{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
