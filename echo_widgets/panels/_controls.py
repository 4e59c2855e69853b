"""The widget for each kind of parameter."""

import math
import threading
from collections.abc import Callable
from typing import Any

import ipywidgets

from ..core.parameters import Parameter
from ._inputs import Slot
from ._sources import SAMPLES, Source

Setter = Callable[[str, Any], None]

_OWN = "own"
_PER_DECADE = 40  # positions of a logarithmic slider


def button(text: str, tooltip: str, action: Callable[[], Any], icon: str = "") -> Any:
    widget = ipywidgets.Button(description=text, tooltip=tooltip, icon=icon)
    widget.on_click(lambda _: action())
    return widget


class Control:
    """Shows a trait, and sets it when the user acts."""

    widget: Any

    def __init__(self, parameter: Parameter, setter: Setter) -> None:
        self._parameter, self._setter = parameter, setter
        self._local = threading.local()

    def _quietly(self, action: Callable[[], None]) -> None:
        """Without an echo between widget and trait, which would make a dragged slider jump."""
        if not getattr(self._local, "quiet", False):
            self._local.quiet = True
            try:
                action()
            finally:
                self._local.quiet = False

    def _watch(self, widget: Any, handler: Callable[[Any], None]) -> Any:
        widget.observe(lambda change: self._quietly(lambda: handler(change.new)), "value")
        return widget

    def _set(self, value: Any) -> None:
        self._setter(self._parameter.name, value)

    def show(self, value: Any) -> None:
        self._quietly(lambda: self._show(value))

    def _show(self, value: Any) -> None:
        self.widget.value = value

    def limit(self, limit: Any) -> None:
        """Another upper end for a slider, or other options for a choice."""
        self._quietly(lambda: self._limit(limit))

    def _limit(self, limit: Any) -> None:
        raise TypeError(f"{self._parameter.name} has no limit")


class Switch(Control):
    def __init__(self, parameter: Parameter, setter: Setter) -> None:
        super().__init__(parameter, setter)
        self.widget = self._watch(
            ipywidgets.Checkbox(description=parameter.label, indent=False), self._set
        )


class Choice(Control):
    def __init__(self, parameter: Parameter, setter: Setter) -> None:
        super().__init__(parameter, setter)
        self.widget = self._watch(ipywidgets.Dropdown(description=parameter.label), self._set)
        self.limit(parameter.options)

    def _show(self, value: Any) -> None:
        _choose(self.widget, {v: text for text, v in self.widget.options}, value)

    def _limit(self, limit: Any) -> None:
        _choose(self.widget, limit, self.widget.value)


def _choose(dropdown: Any, options: dict[Any, str], value: Any) -> None:
    pairs = tuple((text, option) for option, text in options.items())
    if dropdown.options != pairs:
        dropdown.options = pairs
    dropdown.value = value if value in options else pairs[0][1]


class Slider(Control):
    """A slider over whole positions, and a box with the number.

    ipywidgets' float sliders round a value to their step and send it back, which would turn the
    paper's λ = 3 into 3.02. The box also takes values beyond the slider's ends.
    """

    def __init__(self, p: Parameter, setter: Setter) -> None:
        super().__init__(p, setter)
        assert p.low is not None and p.high is not None
        whole = isinstance(p.default, int)
        self._low = p.low
        self._step = 1 if whole else 10 ** math.floor(math.log10((p.high - p.low) / 40))
        ends = {"min": self._position(p.low), "max": self._position(p.high)}
        slider = ipywidgets.IntSlider(description=p.label, readout=False, **ends)
        box = ipywidgets.IntText() if whole else ipywidgets.FloatText()
        self._slider, self._box = self._watch(slider, self._slid), self._watch(box, self._typed)
        self.widget = ipywidgets.HBox([slider, box]).add_class("ew-number")

    def _position(self, value: float) -> int:
        value = max(value, self._low)
        return round(_PER_DECADE * math.log10(value) if self._parameter.log else value / self._step)

    def _slid(self, position: int) -> None:
        if self._parameter.log:
            value = float(f"{10 ** (position / _PER_DECADE):.2g}")
        else:
            value = type(self._parameter.default)(round(position * self._step, 12))
        self._box.value = value
        self._set(value)

    def _typed(self, value: float) -> None:
        self._show(value)
        self._set(value)

    def _show(self, value: Any) -> None:
        self._box.value = value
        self._slider.value = self._position(value)

    def _limit(self, limit: Any) -> None:
        self._slider.max = max(self._slider.min, self._position(limit))
        self._show(self._box.value)


class Upload(Control):
    """An upload button; for whole pictures, with a choice of samples."""

    def __init__(self, parameter: Parameter, setter: Setter) -> None:
        super().__init__(parameter, setter)
        name, label = parameter.name, parameter.label
        self._upload = ipywidgets.FileUpload(
            description=label, tooltip=f"{label}: open a file of your own"
        )
        self._upload.add_class(f"ew-upload-{name}").observe(self._uploaded, "value")
        self._samples = self._watch(ipywidgets.Dropdown(description=label), self._chosen)
        self._clear = button("", f"{label}: back to the default", lambda: self._set(None), "undo")
        self.widget = ipywidgets.HBox([self._samples, self._upload])

    def _show(self, source: Source | None) -> None:
        if self._parameter.default is None:
            self.widget.children = [self._upload] + [self._clear] * (source is not None)
        elif source is not None:
            options = {name: title for name, (title, _) in SAMPLES.items()}
            if source.sample is None:
                options[_OWN] = source.name if len(source.name) < 25 else f"{source.name[:22]}…"
            _choose(self._samples, options, source.sample or _OWN)

    def _chosen(self, value: str) -> None:
        if value != _OWN:
            self._set(value)

    def _uploaded(self, change: Any) -> None:
        if change.new:
            file = change.new[0]
            self._upload.value = ()  # frees the bytes, and lets the same file be chosen again
            self._set(Source(bytes(file["content"]), file["name"]))


def control_for(parameter: Parameter, setter: Setter) -> Control:
    kind: type[Control] = Switch if isinstance(parameter.default, bool) else Slider
    if isinstance(parameter, Slot):
        kind = Upload
    elif parameter.options is not None:
        kind = Choice
    control = kind(parameter, setter)
    control.widget.add_class(f"ew-is-{parameter.name}")
    return control
