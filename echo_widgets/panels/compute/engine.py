"""Keeps a panel's pictures up with its state, in the background."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...render.board import Board
from ..state import settings as s
from ..state.snapshot import Snapshot, same
from .arrangement import Arrangement, Preview
from .drawing import draw
from .results import Cache, NotYet, Results, Step
from .status import Status, in_words
from .worker import Job, Worker

# A preview of work that is quicker than this would only flicker.
_QUICK = 0.12


@dataclass(frozen=True, eq=False)
class Built:
    """The filters, run for one snapshot."""

    request: int
    snapshot: Snapshot
    cache: Cache
    notes: list[str]
    preview: str  # empty if exact


@dataclass(frozen=True, eq=False)
class Drawn:
    built: Built
    board: Board
    ticket: str  # the request that it answers
    seconds: float  # that it took


def _first_error(*workers: Worker) -> BaseException | None:
    return next((w.error for w in workers if w.error and not w.busy), None)


class Engine:
    """One worker runs the filters and one draws, so the echo follows the mouse on the last run
    while the next one is built. A third has the slow steps of single views, and a fourth does
    chores such as reading uploads.
    """

    def __init__(
        self,
        arrangement: Arrangement,
        snapshot: Callable[[], Snapshot],
        on_built: Callable[[Built], None],
        on_drawn: Callable[[Drawn], None],
        on_status: Callable[[], None],
    ) -> None:
        self._arrangement, self._snapshot = arrangement, snapshot
        self._on_built, self._on_drawn, self._on_status = on_built, on_drawn, on_status
        self._turn = turn = threading.Condition()
        self._builder = Worker("echo-build", 0.5, turn, on_status)
        self._drawer = Worker("echo-draw", 0.7, turn, on_status)
        self._extras = Worker("echo-extra", 0, turn, on_status)
        self._helper = Worker("echo-chore", float("inf"), turn, on_status)
        self._workers = self._helper, self._builder, self._drawer, self._extras
        self._chores: list[Job] = []
        self._caches: dict[bool, Cache] = {True: {}, False: {}}  # of previews, and exact
        self._request = 0
        self._last: Snapshot | None = None  # of the last exact run
        self._quick: set[str] = set()  # the change that it followed, if it was quick
        self._extra: Step[object] | None = None  # what `_extras` is working on
        self._cancelled = self._stopped = False
        self.ticket = ""  # of the last request from the screen
        self.playing = False  # then previews would only flicker
        self.built: Built | None = None
        self.drawn: Drawn | None = None

    def follow(self, names: set[str]) -> None:
        """Catch up with a change of these traits."""
        quick = self._arrangement.quick_names
        if names - s.CURSOR_NAMES:
            self._extras.error = None
            self._cancelled &= not self.current
        if names - quick:
            self.rebuild()
        if names & quick:
            self.redraw()

    def rebuild(self) -> None:
        with self._turn:
            self._request += 1
            self._cancelled = self._stopped = False
            self._extras.cancel()
            self._extras.error = None
            if not self._helper.is_caller:
                self._helper.error = None
            self._builder.submit(self._build)
        self._on_status()

    def redraw(self) -> None:
        if self.built is not None and not self._stopped:
            self._drawer.submit(self._draw)

    def chore(self, job: Job) -> None:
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

    def results(self, built: Built) -> Results:
        """Those of this run, with the cursor and the other quick settings as they are now."""
        now, then, quick = self._snapshot(), built.snapshot, self._arrangement.quick_names
        if now[s.GRID] == then[s.GRID]:
            values = {**then.values, **{name: now.values[name] for name in quick}}
            then = replace(then, values=values)
        return Results(then, built.cache)

    def inputs(self, now: Snapshot) -> Results:
        """For the images and masks of these values, which need no filter to run."""
        return Results(now, dict(self.built.cache) if self.built else {})

    def _build(self) -> None:
        request, snapshot, last = self._request, self._snapshot(), self._last
        changed = {n for n, v in snapshot.values.items() if not (last and same(v, last.values[n]))}
        changed -= self._arrangement.quick_names
        wanted = not self.playing and not (last and changed <= self._quick)
        if wanted and (preview := self._arrangement.preview_of(snapshot)):
            try:
                self._run(request, snapshot, preview)
            except ValueError:
                pass  # the exact run says whether the values are at fault
            else:  # let it reach the screen before the exact run takes the cores
                self.wait(0.1, until=lambda: not self._drawer.busy)
                self._builder.end_grace()
        started, self._quick = time.monotonic(), set()
        self._run(request, snapshot, Preview("", {}))
        self._last = snapshot
        self._quick = changed if time.monotonic() - started < _QUICK else set()

    def _run(self, request: int, snapshot: Snapshot, preview: Preview) -> None:
        cache = self._caches[bool(preview.label)]
        r = Results(snapshot.but(preview.changes), cache)
        for step in (*self._arrangement.filters, *self._arrangement.slow):
            r.of(step)
        notes = self._arrangement.all_notes(r)
        self.built = Built(request, r.snapshot, dict(cache), notes, preview.label)
        self._on_built(self.built)
        self.redraw()

    def _draw(self) -> None:
        built, ticket, wanted = self.built, self.ticket, list[Step[object]]()
        if built is None:
            return

        def explain(wait: NotYet) -> str:
            wanted.append(wait.step)
            if error := self._extras.error:
                return in_words(error)
            return "Cancelled." if self._cancelled else str(wait)

        r, started = self.results(built), time.monotonic()
        board = draw(self._arrangement, r, self.drawn.board if self.drawn else None, explain)
        self.drawn = drawn = Drawn(built, board, ticket, time.monotonic() - started)
        self._on_drawn(drawn)
        with self._turn:
            if self._extras.busy and self._extra not in wanted:
                self._extras.cancel()
                self._extra = None
            idle = self._extra is None or not self._extras.busy
            if wanted and idle and self.current and not (self._cancelled or self._extras.error):
                self._extra = step = wanted[0]
                self._extras.submit(lambda: self._run_extra(r, step))
        self._on_status()

    def _run_extra(self, r: Results, step: Step[object]) -> None:
        try:
            r.of(step)
        except Exception as error:
            self._extras.error = error  # now, so that the view can show it
            raise
        finally:
            with self._turn:
                self._extra = None if self._extra == step else self._extra
                self.redraw()

    @property
    def main_error(self) -> BaseException | None:
        """Any but that of a single view's slow step."""
        return _first_error(self._helper, self._builder, self._drawer)

    @property
    def error(self) -> BaseException | None:
        return _first_error(*self._workers)

    @property
    def current(self) -> bool:
        """Whether the exact pictures of the settings are drawn."""
        drawn = self.drawn
        return bool(drawn and drawn.built.request == self._request and not drawn.built.preview)

    @property
    def settled(self) -> bool:
        """Nothing is under way but the slow steps of single views."""
        return not (self._helper.busy or self._builder.busy or self._drawer.busy)

    def status(self) -> Status:
        current, drawn = self.current, self.drawn
        if error := self.error:
            return Status(
                "error", in_words(error), stale=not current or error is self._drawer.error
            )
        busy = [worker for worker in self._workers if worker.busy]
        slow = any(time.monotonic() - worker.started > 0.3 for worker in busy)
        label, fraction = next(filter(None, (w.progress for w in busy)), ("Working", None))
        if not slow and fraction is not None:
            label, fraction = "Working", None
        if self._cancelled:
            text = "Cancelled." + " The pictures are not those of these values." * (not current)
            return Status("cancelled", text, stale=not current)
        if current:
            working = slow or self._helper.busy or self._extras.busy
            return Status("ready", f"{label}…" if working else "", working, fraction)
        if drawn is not None and drawn.built.preview:
            return Status("preview", f"{drawn.built.preview}. {label}…", True, fraction)
        return Status("updating", f"Updating. {label}…", True, fraction)

    def cancel(self) -> None:
        with self._turn:
            self._cancelled = not self.current or self._extras.busy
            self._chores.clear()
            for worker in self._workers:
                worker.cancel()
        self._on_status()

    def wait(self, timeout: float | None, until: Callable[[], bool] = lambda: False) -> bool:
        """False if the time ran out. In short waits, so that an interrupt gets through."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        with self._turn:
            while any(w.busy and not w.is_caller for w in self._workers) and not until():
                if time.monotonic() > deadline:
                    return False
                self._turn.wait(0.02)
        return True

    @property
    def stopped(self) -> bool:
        return self._stopped

    def stop(self, timeout: float) -> None:
        """End the work and drop all results, until the next `rebuild`."""
        self._stopped = True
        self.cancel()
        self.wait(timeout)
        self.built = self.drawn = self._last = self._extra = None
        self._caches = {True: {}, False: {}}
        for worker in self._workers:
            worker.error = None
