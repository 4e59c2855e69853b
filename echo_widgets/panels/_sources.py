"""Where a panel's images come from: samples, files, uploads and arrays."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.checks import Array
from ..images import Loaded, from_array, read, samples

SAMPLES: dict[str, tuple[str, Callable[[], Array]]] = {
    "head": ("MR head", samples.head),
    "camera": ("Camera", samples.camera),
    "coffee": ("Coffee", lambda: samples.coffee(colour=True)),
    "astronaut": ("Astronaut", lambda: samples.astronaut(colour=True)),
    "corners": ("Corners", samples.corners),
    "square": ("Square", samples.square),
    "rectangle": ("Rectangle", samples.rectangle),
    "shadow": ("Shadow", lambda: samples.shadow()[0]),
}


class Source:
    """An image that can be loaded again at another size, page or crop."""

    def __init__(self, data: Any, name: str, sample: str | None = None) -> None:
        self._data, self.name, self.sample = data, name, sample
        self._last: tuple[dict[str, Any], Loaded] | None = None

    @classmethod
    def of(cls, value: Any) -> "Source":
        if isinstance(value, Source):
            return value
        if isinstance(value, str) and value in SAMPLES:
            title, make = SAMPLES[value]
            return cls(make(), title, sample=value)
        if isinstance(value, str | os.PathLike):
            path = os.path.expanduser(value)
            if not os.path.exists(path):
                raise FileNotFoundError(
                    f"image must be a file or one of the samples ({', '.join(SAMPLES)}); "
                    f"there is no file {path}."
                )
            return cls(path, os.path.basename(path))
        if hasattr(value, "read"):
            return cls(value.read(), os.path.basename(str(getattr(value, "name", "file"))))
        if isinstance(value, bytes | bytearray | memoryview):
            return cls(bytes(value), "file")
        if value is None or isinstance(value, LinearOperator):
            raise TypeError(
                f"image must be an array, a file or a sample's name; got {type(value).__name__}. "
                "To see the echoes of an operator, pass ew.from_matrix(operator, f)."
            )
        return cls(np.array(value), "array")

    @property
    def is_array(self) -> bool:
        return isinstance(self._data, np.ndarray)

    def load(self, **options: Any) -> Loaded:
        last = self._last
        if last is None or last[0] != options:
            reader: Any = from_array if self.is_array else read
            self._last = last = options, reader(self._data, name=self.name, **options)
        return last[1]

    def code(self, loaded: Loaded, **options: Any) -> str | None:
        """An expression for what `load` gave, if there is a simple one."""
        whole = loaded.pixels.shape[:2] == loaded.full_shape
        if self.sample in SAMPLES and self.sample != "shadow" and whole:
            return f"ew.samples.{self.sample}({'colour=True' if loaded.pixels.ndim == 3 else ''})"
        if self.is_array:
            return None
        given = [f"{k}={v!r}" for k, v in options.items() if v and not (whole and k == "max_side")]
        path = self._data if isinstance(self._data, str) else self.name
        return f"ew.load_image({', '.join([repr(path), *given])})"

    def __repr__(self) -> str:
        return f"<image {self.name!r}>"
