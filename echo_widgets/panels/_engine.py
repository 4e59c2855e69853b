"""Keeps a panel's pictures up with its state, in the background."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..core.parameters import Parameter
from ..render._sheet import Sheet
from ._compose import Composer
from ._lane import Lane
from ._scene import Draft, Scene
from ._values import Memo, Values, same

# A preview of work that is quicker than this would only flicker.
_QUICK = 0.12


@dataclass(frozen=True, eq=False)
class Frame:
    """The heavy nodes for one state."""

    request: int
    state: dict[str, Any]
    parameters: dict[str, Parameter]
    memo: Memo
    draft: str  # empty if exact


@dataclass(frozen=True)
class Status:
    phase: str  # "ready", "updating", "preview", "cancelled" or "error"
    text: str
    busy: bool = False
    fraction: float | None = None


class Engine:
    """One lane builds the heavy nodes, one draws, and one does chores such as reading uploads.

    So the echo follows the mouse on the last frame while the next one is built.
    """

    def __init__(
        self,
        scene: Scene,
        snapshot: Callable[[], dict[str, Any]],
        on_frame: Callable[[Frame], None],
        on_sheet: Callable[[], None],
        on_status: Callable[[], None],
    ) -> None:
        self._scene, self._snapshot = scene, snapshot
        self._on_frame, self._on_sheet = on_frame, on_sheet
        self._builder = Lane("echo-build", 0.5, on_status)
        self._drawer = Lane("echo-draw", 0.7, on_status)
        self._helper = Lane("echo-chore", float("inf"), on_status)
        self._lanes = self._helper, self._builder, self._drawer
        self._on_status = on_status
        self._lock = threading.Lock()
        self._chores: list[Callable[[], Any]] = []
        self._memos: dict[bool, Memo] = {True: {}, False: {}}  # for drafts, and exact
        self._composer = Composer(scene)
        self._request = 0
        self._quick: set[str] = set()  # the change that the last quick build followed
        self._built: dict[str, Any] = {}
        self._cancelled = False
        self.frame: Frame | None = None
        self.shown: Frame | None = None
        self.sheet: Sheet | None = None

    def rebuild(self) -> None:
        with self._lock:
            self._request += 1
            self._cancelled = False
        if threading.current_thread().name != "echo-chore":
            self._helper.error = None
        self._builder.submit(self._build)
        self._on_status()

    def redraw(self) -> None:
        if self.frame is not None:
            self._drawer.submit(self._draw)

    def chore(self, job: Callable[[], Any]) -> None:
        """Run `job` in the background, after the earlier ones. Its error shows in the panel."""
        self._chores.append(job)
        self._helper.submit(self._do_chores)
        self._on_status()

    def _do_chores(self) -> None:
        while self._chores:
            self._chores.pop(0)()

    def complain(self, error: BaseException) -> None:
        self._helper.error = error
        self._on_status()

    def values(self, frame: Frame) -> tuple[Values, dict[str, Any]]:
        """The frame's values, with the cursor and the other light state as they are now."""
        now, state = self._snapshot(), frame.state
        if now["grid"] == state["grid"]:
            state = state | {name: now[name] for name in self._scene.light_names}
        return Values(state, frame.parameters, self._scene.all_nodes, frame.memo), state

    def _build(self) -> None:
        scene, request, state = self._scene, self._request, self._snapshot()
        parameters = scene.active(state)
        changed = {n for n, value in state.items() if not same(value, self._built.get(n))}
        changed -= scene.light_names
        quick = self._built and changed <= self._quick
        for draft in [*([] if quick else scene.drafts_for(state, state["grid"])), Draft("", {})]:
            started, memo = time.monotonic(), self._memos[bool(draft.label)]
            if not draft.label:
                self._quick = set()
            own = state | draft.changes
            v = Values(own, parameters, scene.all_nodes, memo)
            try:
                for name in scene.built:
                    v[name]
            except ValueError:
                if draft.label:  # the exact run says whether the values are at fault
                    continue
                raise
            if not draft.label:
                self._built = state
                self._quick = changed if time.monotonic() - started < _QUICK else set()
            self.frame = Frame(request, own, parameters, dict(memo), draft.label)
            self._on_frame(self.frame)
            self.redraw()
            # Let it reach the screen before the exact run takes the cores.
            self._drawer.join(0.1 if draft.label else 0)
            self._builder.end_grace()

    def _draw(self) -> None:
        if (frame := self.frame) is not None:
            self.sheet = self._composer.compose(*self.values(frame))
            self._on_sheet()
            self.shown = frame
            self._on_status()

    @property
    def error(self) -> BaseException | None:
        return next((lane.error for lane in self._lanes if lane.error and not lane.busy), None)

    @property
    def current(self) -> bool:
        shown = self.shown
        return shown is not None and shown.request == self._request and not shown.draft

    def status(self) -> Status:
        if error := self.error:
            plain = isinstance(
                error, ValueError | TypeError | MemoryError | OSError | NotImplementedError
            )
            return Status("error", str(error) if plain else f"{type(error).__name__}: {error}")
        slow = [x for x in self._lanes if x.busy and time.monotonic() - x.started > 0.3]
        reports = [x.progress for x in self._lanes if x.busy]
        label, fraction = next(filter(None, reports), ("Working", None))
        if not slow and fraction is not None:
            label, fraction = "Working", None
        if self.current:
            busy = bool(slow) or self._helper.busy
            return Status("ready", f"{label}…" if busy else "", busy, fraction)
        if self._cancelled:
            return Status("cancelled", "Cancelled. The pictures are not those of these values.")
        if self.shown is not None and self.shown.draft:
            return Status("preview", f"{self.shown.draft}. {label}…", True, fraction)
        return Status("updating", f"Updating. {label}…", True, fraction)

    def cancel(self) -> None:
        self._cancelled = True
        self._chores.clear()
        for lane in self._lanes:
            lane.cancel()
        self._on_status()

    def wait(self, timeout: float | None, until: Callable[[], bool] = lambda: False) -> bool:
        """False if the time ran out. In short joins, so that an interrupt gets through."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while (lane := next((x for x in self._lanes if x.busy), None)) and not until():
            if time.monotonic() > deadline:
                return False
            lane.join(0.02)
        return True

    def close(self) -> None:
        for lane in self._lanes:
            lane.close()
        self.wait(10)
        self.frame = self.shown = self.sheet = None
        self._memos, self._built = {True: {}, False: {}}, {}
        self._composer = Composer(self._scene)
        for lane in self._lanes:
            lane.error = None
