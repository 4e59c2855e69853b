"""`explore` and `compare`."""

import inspect
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..core import _checks as check
from ..core._parameters import Filter, Parameter
from ..core.compression._compressed import load
from ..core.echoes import Echoes
from ..core.filters._catalogue import CATALOGUE
from . import _tiles
from ._inputs import LOADING
from ._panel import Panel
from ._runs import Run
from ._scene import COMPONENT, Scene, Tile


def explore(
    image: Any = None, filter: str | Callable[..., Echoes] | None = None, **values: Any
) -> Panel:
    """Point at a pixel and see its echoes.

    Parameters
    ----------
    image : array_like, path, sample name or Echoes, optional
        The default is the MR head. An array on another scale is brought to 0 to 255, and the
        panel says so. An `Echoes`, or the path of a .echo file, is shown as it is.
    filter : str or callable, optional
        The filter to start with, such as "edge-enhancing", "bilateral" or "inpainting". Or your
        own function ``filter(image, **parameters)`` that returns an `Echoes`.
    **values
        Starting values of the panel's traits, such as ``lam=5`` or ``scale="log"``. For the
        parameters of your own function: ``(low, high)`` makes a slider, a list a choice, and
        True or False a switch.

    Returns
    -------
    Panel
    """
    if callable(image) and not isinstance(image, Echoes) and filter is None:
        image, filter = None, image
    if (echoes := given_echoes(image, filter)) is not None:
        return Panel(Scene([_four("S")], **fixed({"S": echoes})), values)
    run, values = chosen_run(filter, values)
    first = "shadow" if filter == "shadow-removal" else "head"
    row = _four("S", lambda v: run.filter(v).inputs)
    return Panel(Scene([row], [run], image=first if image is None else image), values)


def compare(
    *filters: Any, image: Any = None, titles: Sequence[str] | None = None, **values: Any
) -> Panel:
    """Filters side by side on one image, with one cursor and a joint scale.

    Parameters
    ----------
    *filters : str or Echoes
        Two to six names of filters, which get controls, or as many `Echoes` of one size. The
        default is isotropic diffusion, edge-enhancing diffusion and the bilateral filter.
    image : array_like, path or sample name, optional
        The image for named filters.
    titles : sequence of str, optional
    **values
        Starting values. The traits of the filters begin with a_, b_, …, as in ``a_lam=5``.

    Returns
    -------
    Panel
    """
    if len(filters) == 1 and isinstance(filters[0], list | tuple):
        filters = tuple(filters[0])
    filters = filters or ("nonlinear", "edge-enhancing", "bilateral")
    if not 2 <= len(filters) <= 6:
        raise ValueError(f"compare takes 2 to 6 filters; got {len(filters)}.")
    if titles is not None and len(titles) != len(filters):
        raise ValueError(f"titles must have one entry for each of the {len(filters)} filters.")
    names = list("ABCDEF"[: len(filters)])
    if all(isinstance(entry, Echoes) for entry in filters):
        if image is not None or len({entry._grid for entry in filters}) > 1:
            raise ValueError(
                "Echoes to compare must have one image size, and bring their own image."
            )
        parts = fixed(dict(zip(names, filters, strict=True)))
        recipes = [entry._recipe for entry in filters]
        titles = titles or [
            f"{n}: {r.function.__name__}" if r else n for n, r in zip(names, recipes, strict=True)
        ]
        first = _tiles.given("A")
    else:
        choices = list(CATALOGUE.values())
        starts = [
            check.choice("Each filter (or all Echoes)", entry, CATALOGUE) for entry in filters
        ]
        titles = titles or names
        runs = [
            Run(name, choices, str(title), prefix=f"{name.lower()}_", filter=start)
            for name, title, start in zip(names, titles, starts, strict=True)
        ]
        parts = {"runs": runs, "image": "head" if image is None else image}
        first = _tiles.image("f", "Input")

    def either(name: str, title: str) -> Tile:
        both = {
            "source": _tiles.source(name, f"{title}, source echo"),
            "drain": _tiles.drain(name, f"{title}, drain echo"),
        }
        return Tile(title, lambda v: both[v.echo].content(v))

    columns = list(zip(names, map(str, titles), strict=True))
    rows = [
        [*(either(name, title) for name, title in columns), first],
        [_tiles.result(name, f"{title}, result") for name, title in columns],
    ]
    which = Parameter("echo", "Echo", "drain", options={"drain": "Drain", "source": "Source"})
    return Panel(Scene(rows, **parts, tools=[which], start={"joint": True}), values)


def _four(node: str, inputs: Any = lambda v: ()) -> list[Tile]:
    return [
        _tiles.given(node, inputs),
        _tiles.result(node),
        _tiles.source(node),
        _tiles.drain(node),
    ]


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
        "light": [COMPONENT] * any(value._components > 1 for value in echoes.values()),
        "image": None,
        "grid": next(iter(echoes.values()))._grid,
    }


def chosen_run(filter: Any, values: dict[str, Any]) -> tuple[Run, dict[str, Any]]:
    """The run "S" for a filter's name or the user's function, and the values that are left."""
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
    taken = {
        *dir(Panel),
        *blank.light_names,
        *blank.all_nodes,
        *LOADING,
        "grid",
        "reduction",
        "hurry",
    }
    if clash := sorted(taken & set(ranges)):
        raise ValueError(
            f"The panel uses the name {clash[0]} itself. Rename your filter's parameter."
        )
    constants = {k: v for k, v in ranges.items() if not isinstance(v, tuple | list | bool)}
    parameters = tuple(
        _parameter(k, v, signature[k].default if k in signature else None)
        for k, v in ranges.items()
        if k not in constants
    )
    title = getattr(filter, "__name__", "filter")
    entry = Filter(title, title, filter, parameters, previews=False)
    return Run("S", [entry], fixed=constants), {k: v for k, v in values.items() if k not in ranges}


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
