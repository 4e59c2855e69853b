"""Which controls a panel shows, and where."""

from collections.abc import Callable, Mapping
from functools import partial

from ...images import Loaded
from ...images.inputs import SAMPLES
from ..state import settings as s
from ..state.settings import Row, Setting, Slot
from ..state.snapshot import Snapshot
from ..widgets.controls import Levels, Picked
from ..widgets.screen import Field

_NEEDS = {"paint": s.MASK, "erase": s.MASK, "cut": s.CUT}


def tools(now: Snapshot) -> dict[str, str]:
    return {name: text for name, text in s.TOOLS.items() if _NEEDS.get(name, s.TOOL) in now}


class Form:
    """The fields for one snapshot. `folds` tells whether some are rare enough to hide."""

    def __init__(
        self,
        now: Snapshot,
        loaded: Loaded | None,
        limits: Mapping[str, object],
        setter: Callable[[Setting[object], object], None],
        unfolded: bool,
    ) -> None:
        self._now, self._loaded, self._setter = now, loaded, setter
        self._limits = {**limits, s.TOOL.name: tools(now), s.PAGE.name: loaded and loaded.pages - 1}
        useful = [p for p in now.active.values() if p.row is not Row.NONE and self._useful(p)]
        self.folds = any(map(self._rare, useful))
        self._settings = [p for p in useful if unfolded or not self._rare(p)]

    def _useful(self, setting: Setting[object]) -> bool:
        loaded = self._loaded
        if loaded and setting is s.PAGE:
            return loaded.pages > 1
        if loaded and setting is s.COLOUR:
            return loaded.has_colour
        if loaded and setting.identity == s.CHANNEL.identity:
            return loaded.pixels.ndim == 3
        return True

    def _rare(self, setting: Setting[object]) -> bool:
        """A value that is out of the ordinary is never hidden."""
        if setting is s.GREY_WINDOW and self._loaded and self._loaded.levels != (0, 255):
            return False
        return setting.rare and self._now.values[setting.name] == setting.default

    def _field(self, setting: Setting[object]) -> Field:
        value = self._now.values[setting.name]
        if isinstance(setting, Slot):
            source = self._now[setting]
            samples = tuple((name, title) for name, (title, _) in SAMPLES.items() if setting.first)
            name, sample = (source.name, source.sample) if source else (None, None)
            value = Picked(name, sample, samples)
        elif setting is s.GREY_WINDOW and self._loaded:
            value = Levels(*self._loaded.levels, chosen=value is not None)
        limit = self._limits.get(setting.name)
        return Field(setting.identity, setting, value, partial(self._setter, setting), limit)

    def row(self, row: Row) -> list[Field]:
        return [self._field(setting) for setting in self._settings if setting.row is row]

    def groups(self) -> dict[str, list[Field]]:
        found: dict[str, list[Field]] = {}
        for setting in sorted(self._settings, key=lambda p: isinstance(p, Slot)):
            if setting.row is Row.FILTER:
                found.setdefault(setting.group, []).append(self._field(setting))
        return found
