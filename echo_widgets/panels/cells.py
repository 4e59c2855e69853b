"""Running a cell again frees its old panels, unless a variable still holds them."""

import gc
import re
import sys
import weakref
from functools import cache
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from IPython.core.interactiveshell import ExecutionInfo, ExecutionResult, InteractiveShell

_HISTORY = re.compile(r"_+|_\d+")  # the names under which IPython keeps outputs


class Shown(Protocol):
    panel: object

    def rest(self) -> None: ...


def watch(shown: Shown) -> None:
    """Note that the running cell has made or shown this panel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is not None:
        _cells_of(shell).touched.add(shown)


def _cell(info: "ExecutionInfo") -> str | None:
    return info.cell_id or info.raw_cell


class _Cells:
    def __init__(self, shell: "InteractiveShell") -> None:
        self._shell = shell
        self.touched: weakref.WeakSet[Shown] = weakref.WeakSet()
        self._cells: weakref.WeakKeyDictionary[Shown, set[str | None]] = weakref.WeakKeyDictionary()
        shell.events.register("pre_run_cell", self._before)
        shell.events.register("post_run_cell", self._after)

    def _before(self, info: "ExecutionInfo") -> None:
        for cells in self._cells.values():
            cells.discard(_cell(info))
        self._sweep()

    def _after(self, result: "ExecutionResult | None") -> None:
        info: ExecutionInfo | None = getattr(result, "info", None)
        for shown in self.touched:
            self._cells.setdefault(shown, set()).add(_cell(info) if info else None)
        self.touched.clear()
        self._sweep()

    def _sweep(self) -> None:
        if self._free([shown for shown, cells in self._cells.items() if not cells]):
            gc.collect()

    def _free(self, unseen: list[Shown]) -> bool:
        variables, freed = self._shell.user_ns, False
        for shown in unseen:
            names = [name for name, value in list(variables.items()) if value is shown.panel]
            if all(map(_HISTORY.fullmatch, names)):
                shown.rest()
                del self._cells[shown]
                outputs = variables.get("Out", {})
                for number in [n for n, value in outputs.items() if value is shown.panel]:
                    del outputs[number]
                    self._shell.drop_by_id({f"_{number}": shown.panel})
                freed = True
        return freed


@cache
def _cells_of(shell: "InteractiveShell") -> _Cells:
    return _Cells(shell)
