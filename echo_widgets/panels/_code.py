"""The code that reproduces a panel's results."""

import inspect
import math
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.echoes import Echoes
from . import _inputs
from ._scene import Scene
from ._values import Values


def _literal(value: Any) -> str:
    if isinstance(value, float):
        return 'float("inf")' if value == math.inf else repr(value).removesuffix(".0")
    return getattr(value, "__name__", None) or repr(value)


def _expressions(v: Values, state: dict[str, Any]) -> list[tuple[str, Array]]:
    """Arrays that have a short expression."""
    if state["image"] is None:
        return []
    image = v.image.code(v.loaded, **_inputs.load_options(state))
    found = [(image, v.loaded.pixels)] if image else []
    if image and state.get("mask") is None and state.get("mask_kind", "designed") != "designed":
        first = "f" if v.mask_kind == "laplacian" else "f.shape[:2]"
        found.append((f"ew.masks.{v.mask_kind}({first}, {v.density!r})", v.full_mask))
    return found


def reproduce(scene: Scene, v: Values, state: dict[str, Any]) -> tuple[str, dict[str, Array]]:
    """The code, and the arrays that it takes from ``panel.inputs``."""
    lines, arrays = ["import echo_widgets as ew", ""], dict[str, Array]()
    expressions = _expressions(v, state)

    def variable(name: str, array: Array) -> str:
        for known, other in arrays.items():
            if np.array_equal(array, other):
                return known
        while name in arrays:
            name += "_"
        arrays[name] = array
        equal = (text for text, other in expressions if np.array_equal(array, other))
        lines.append(f"{name} = {next(equal, f'panel.inputs[{name!r}]')}")
        return name

    name, echoes = "S", None
    for run in scene.runs:
        name, echoes = run.name, v[run.name]
        assert isinstance(echoes, Echoes)
        if recipe := echoes.recipe:
            function, prefix, arguments = recipe.function, "ew.", recipe.arguments
        else:
            function, prefix = run.filter(v).function, ""
            arguments = {"f": echoes.image, **run.settings(v)}
        signature = inspect.signature(function).parameters
        settings, words = run.settings(v), list[str]()
        for key, value in arguments.items():
            text = variable(key, value) if isinstance(value, np.ndarray) else _literal(value)
            if not words:
                words.append(text)
            elif (
                key in settings or key not in signature or text != _literal(signature[key].default)
            ):
                words.append(f"{key}={text}")
        lines.append(f"{name} = {prefix}{_literal(function)}({', '.join(words)})")
    if echoes is None:
        lines.append("S = panel.echoes")
    else:
        name = scene.principal
    if scene.main == "rebuilt" and scene.runs:
        whole = v.C
        lines.append(f"C = ew.compress(S, rank={max(1, whole.rank)}, exclude={v.exclude!r})")
        lines.append(f"C = C.truncate({v.rebuilt.rank})")
        name = "C"
    component = (
        f", component={state.get('component', 0)}" if v[scene.principal].components > 1 else ""
    )
    if v.region is not None and v.reduction == 1:
        lines.append(f"echo = {name}.cumulative(panel.region{component})")
    else:
        where = f"x={v.x // v.reduction}, y={v.y // v.reduction}{component}"
        lines += [f"source = {name}.source({where})", f"drain = {name}.drain({where})"]
    return "\n".join(lines), arrays
