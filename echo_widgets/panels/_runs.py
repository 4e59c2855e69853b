"""A filter as part of a panel: its controls, and the node that builds its `Echoes`."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..core.echoes import Echoes
from ..core.filters.catalogue import CATALOGUE
from ..core.parameters import Filter, Parameter
from . import _inputs
from ._values import Values


class Run:
    """The node `name`, with the traits ``prefix + parameter``.

    Several `filters` get a choice. Parameters in `fixed` get no control, those in `shared` get no
    prefix, `labels` rename controls, and `defaults` are the values to start from.
    """

    def __init__(
        self,
        name: str,
        filters: str | Sequence[Filter],
        label: str = "",
        *,
        prefix: str = "",
        fixed: Mapping[str, Any] | None = None,
        shared: Sequence[str] = (),
        labels: Mapping[str, str] | None = None,
        **defaults: Any,
    ) -> None:
        self.name, self.label, self._labels = name, label, labels or {}
        self._filters = {
            f.name: f for f in ([CATALOGUE[filters]] if isinstance(filters, str) else filters)
        }
        self._prefix, self._fixed, self.shared, self._defaults = (
            prefix,
            fixed or {},
            shared,
            defaults,
        )

    def _trait(self, name: str) -> str:
        return name if name in self.shared else self._prefix + name

    def _own(self, entry: Filter) -> list[Parameter]:
        """The parameters that get a control."""
        fixed = self._fixed
        return [
            p
            for p in entry.parameters
            if p.name not in fixed and all(fixed[n] in ok for n, ok in p.when.items() if n in fixed)
        ]

    def parameters(self) -> list[Parameter]:
        several, choice = len(self._filters) > 1, self._trait("filter")
        titles = {name: entry.title for name, entry in self._filters.items()}
        first = self._defaults.get("filter", next(iter(titles)))
        found = [Parameter(choice, "Filter", first, options=titles)] if several else []
        for entry in self._filters.values():
            chosen = {choice: (entry.name,)} if several else {}
            for p in self._own(entry):
                when = {self._trait(n): ok for n, ok in p.when.items() if n not in self._fixed}
                default = self._defaults.get(p.name, p.default)
                default = float(default) if isinstance(p.default, float) else default
                label = self._labels.get(p.name, p.label)
                found.append(
                    p.but(
                        name=self._trait(p.name), label=label, default=default, when=chosen | when
                    )
                )
            for kind in entry.inputs:
                found += [p.but(when=chosen | dict(p.when)) for p in _inputs.CONTROLS[kind]]
        return found

    def filter(self, v: Any) -> Filter:
        several = len(self._filters) > 1
        return self._filters[v[self._trait("filter")] if several else next(iter(self._filters))]

    def settings(self, v: Values) -> dict[str, Any]:
        """The values of the parameters that apply."""
        values = dict(self._fixed)
        # Last those that a run can resume from: a node keeps its old value only if the first
        # change that it finds is of that kind.
        for p in sorted(self._own(self.filter(v)), key=lambda p: p.resumes):
            if p.applies(values):
                values[p.name] = v[self._trait(p.name)]
        return values

    def __call__(self, v: Values) -> Echoes:
        entry = self.filter(v)
        f, more, notes = _inputs.arguments(v, entry.inputs, entry.colour, entry.positive)
        hurry = entry.hurry if entry.hurry and v.hurry else {}
        echoes = entry.function(f.copy(), **more, **self.settings(v), **hurry)
        if not isinstance(echoes, Echoes):
            raise TypeError(
                f"The filter must return an Echoes; it returned {type(echoes).__name__}. "
                "Wrap it with ew.from_function, ew.from_matrix or ew.from_steps."
            )
        own = () if hurry else echoes.notes
        echoes.notes = (*(f"{self.label}: {n}" if self.label else n for n in own), *notes)
        return echoes
