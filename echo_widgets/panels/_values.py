"""Values that are computed from each other, and only again when something they read has changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..core.parameters import Parameter

Node = Callable[["Values"], Any]


@dataclass(frozen=True)
class _Entry:
    reads: dict[str, Any]
    value: Any


Memo = dict[str, _Entry]


def same(a: Any, b: Any) -> bool:
    """Arrays count as the same only if they are one object."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return a is b or (type(a) is type(b) and isinstance(a, int | float | str) and a == b)


class Values:
    """A panel's state and its nodes, by name: ``v.lam`` or ``v["lam"]``.

    Lengths and times are scaled to ``v.reduction``, so a node is written once for any image size.
    """

    def __init__(
        self,
        state: Mapping[str, Any],
        parameters: Mapping[str, Parameter],
        nodes: Mapping[str, Node],
        memo: Memo,
    ) -> None:
        self._state, self._parameters, self._nodes, self._memo = state, parameters, nodes, memo
        self._reads: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Any:
        self._reads[name] = value = self._get(name)
        return value

    def _get(self, name: str) -> Any:
        if name in self._nodes:
            return self._node(name)
        if parameter := self._parameters.get(name):
            return parameter.reduced(self._state[name], self._state["reduction"])
        return self._state[name]

    def _node(self, name: str) -> Any:
        if entry := self._memo.get(name):
            changed = self._first_change(entry)
            if changed is None:
                return entry.value
            # The old value can be large. It stays only if the new one may go on from it.
            if not (changed in self._parameters and self._parameters[changed].resumes):
                self._memo.pop(name, None)
            del entry
        reader = Values(self._state, self._parameters, self._nodes, self._memo)
        value = self._nodes[name](reader)
        self._memo[name] = _Entry(reader._reads, value)
        return value

    def _first_change(self, entry: _Entry) -> str | None:
        # In the order of reading: after a change, the later reads may no longer make sense.
        return next((n for n, old in entry.reads.items() if not same(self._get(n), old)), None)
