"""`explore` and `compare`."""

from collections.abc import Callable, Sequence
from typing import Any

from scipy.sparse.linalg import LinearOperator

from ..core import checks as check
from ..core.echoes import Echoes
from ..core.filters.catalogue import CATALOGUE
from ..core.parameters import Parameter
from . import _tiles
from ._chosen import chosen_run, fixed, given_echoes
from ._panel import Panel
from ._runs import Run
from ._scene import Scene, Tile
from ._values import Values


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
        True or False a switch. If the panel uses such a name itself, as with `threshold`, your
        parameter's trait is `filter_threshold`.

    Returns
    -------
    Panel
    """
    if callable(image) and not isinstance(image, LinearOperator) and filter is None:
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
        if image is not None or len({entry.grid for entry in filters}) > 1:
            raise ValueError(
                "Echoes to compare must have one image size, and bring their own image."
            )
        parts = fixed(dict(zip(names, filters, strict=True)))
        recipes = [entry.recipe for entry in filters]
        titles = titles or [
            f"{n}: {r.function.__name__}" if r else n for n, r in zip(names, recipes, strict=True)
        ]
        first = _tiles.given("A")
    else:
        choices = list(CATALOGUE.values())
        starts = [
            check.choice("Each filter (or all Echoes)", entry, CATALOGUE) for entry in filters
        ]
        runs = [
            Run(name, choices, str(title), prefix=f"{name.lower()}_", filter=start)
            for name, title, start in zip(names, titles or names, starts, strict=True)
        ]
        parts = {"runs": runs, "image": "head" if image is None else image}
        first = _tiles.image("f", "Input")

    def column(index: int, name: str) -> tuple[Tile, Tile]:
        def title(v: Values, kind: str) -> str:
            if titles:
                return f"{titles[index]}, {kind}"
            return f"{name} {kind}: {runs[index].filter(v).title}"

        both = {"source": _tiles.source(name), "drain": _tiles.drain(name)}
        echo = Tile(name, lambda v: both[v.echo].content(v))
        return (
            _tiles.titled(echo, lambda v: title(v, v.echo)),
            _tiles.titled(_tiles.result(name), lambda v: title(v, "result")),
        )

    above, below = zip(*(column(*numbered) for numbered in enumerate(names)), strict=True)
    rows = [[*above, first], list(below)]
    which = Parameter("echo", "Echo", "drain", options={"drain": "Drain", "source": "Source"})
    return Panel(Scene(rows, **parts, tools=[which], start={"joint": True}), values)


def _four(node: str, inputs: Any = lambda v: ()) -> list[Tile]:
    return [
        _tiles.given(node, inputs),
        _tiles.result(node),
        _tiles.source(node),
        _tiles.drain(node),
    ]
