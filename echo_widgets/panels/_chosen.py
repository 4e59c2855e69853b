"""What the user asked a panel to show: ready `Echoes`, a filter's name, or their own function."""

import inspect
import math
import numbers
import os
from collections.abc import Collection, Mapping
from typing import Any

from ..core import checks as check
from ..core.compression.compressed import load
from ..core.echoes import Echoes
from ..core.filters.catalogue import CATALOGUE
from ..core.parameters import Filter, Parameter
from ._inputs import LOADING
from ._panel import Panel
from ._runs import Run
from ._scene import COMPONENT, Scene


def given_echoes(image: Any, filter: Any) -> Echoes | None:
    """The `Echoes` that the user handed over in place of an image, if any."""
    if isinstance(image, str | os.PathLike) and os.fspath(image).lower().endswith(".echo"):
        image = load(image)
    if isinstance(image, Echoes) and filter is not None:
        raise ValueError("filter cannot be chosen for an Echoes. Pass its image instead.")
    return image if isinstance(image, Echoes) else None


def fixed(echoes: Mapping[str, Echoes]) -> dict[str, Any]:
    """The parts of a scene that shows ready-made `Echoes`."""
    return {
        "nodes": {name: (lambda v, value=value: value) for name, value in echoes.items()},
        "heavy": list(echoes),
        "light": [COMPONENT] * any(value.components > 1 for value in echoes.values()),
        "image": None,
        "grid": next(iter(echoes.values())).grid,
    }


def chosen_run(
    filter: Any, values: dict[str, Any], reserved: Collection[str] = ()
) -> tuple[Run, dict[str, Any]]:
    """The run "S" for a filter's name or the user's function, and the values that are left.

    A parameter whose name the panel uses, or has `reserved`, gets the trait ``filter_<name>``.
    """
    if not callable(filter):
        start = check.choice("filter", "nonlinear" if filter is None else filter, CATALOGUE)
        return Run("S", list(CATALOGUE.values()), filter=start), values
    signature = inspect.signature(filter).parameters
    ranges = {k: v for k, v in values.items() if k in signature or isinstance(v, list)}
    for name, argument in list(signature.items())[1:]:
        needed = argument.default is argument.empty and argument.kind not in (
            argument.VAR_KEYWORD,
            argument.VAR_POSITIONAL,
        )
        if needed and name not in ranges:
            raise TypeError(f"Your filter needs {name}. Give its range, as in {name}=(0.1, 10).")
    blank = Scene([], [Run("S", "homogeneous")])
    taken = {*dir(Panel), *blank.light_names, *blank.all_nodes, *LOADING, *reserved}
    taken |= {"grid", "reduction", "hurry", "mask", "notes"}
    constants = {k: v for k, v in ranges.items() if not isinstance(v, tuple | list | bool)}
    parameters = tuple(
        _parameter(k, v, signature[k].default if k in signature else None)
        for k, v in ranges.items()
        if k not in constants
    )
    title = getattr(filter, "__name__", "filter")
    entry = Filter(title, title, filter, parameters, previews=False)
    run = Run("S", [entry], prefix="filter_", shared=list(ranges.keys() - taken), fixed=constants)
    return run, {k: v for k, v in values.items() if k not in ranges}


def _parameter(name: str, given: Any, default: Any) -> Parameter:
    if isinstance(given, bool):
        return Parameter(name, name, given)
    if isinstance(given, list) and given:
        start = default if default in given else given[0]
        return Parameter(name, name, start, options={option: str(option) for option in given})
    if (
        len(given) != 2
        or not all(isinstance(end, numbers.Real) for end in given)
        or not given[0] < given[1]
    ):
        raise ValueError(
            f"{name} must be a range (low, high), a list of options or a bool; got {given!r}."
        )
    low, high = (check.number(name, end) for end in given)
    whole = all(isinstance(end, numbers.Integral) for end in given) and not isinstance(
        default, float
    )
    log = not whole and low > 0 and high / low >= 50
    if not (isinstance(default, numbers.Real) and low <= float(default) <= high):
        default = float(f"{math.sqrt(low * high) if log else (low + high) / 2:.3g}")
    return Parameter(name, name, int(default) if whole else float(default), low, high, log=log)
