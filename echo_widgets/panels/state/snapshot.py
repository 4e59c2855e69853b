"""The state at one moment, which background threads can read in peace."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar, cast

from ...images.inputs import Reading
from .settings import COLOUR, CROP, GREY_WINDOW, PAGE, REDUCTION, SIZE, Setting

T = TypeVar("T")


class Chosen(Protocol):
    """Anything that knows the value of a setting."""

    def __getitem__(self, setting: Setting[T], /) -> T: ...


@dataclass(frozen=True, eq=False)
class Snapshot:
    """``snapshot[SCALE]`` is a setting's value, or its default in a panel that lacks it.

    Lengths and times are scaled to the reduction, so code is written once for any image size.
    """

    values: Mapping[str, object]
    active: Mapping[str, Setting[object]]  # the settings that apply, by name

    def __getitem__(self, setting: Setting[T], /) -> T:
        value = self.values.get(setting.name, setting.default)
        active = self.active.get(setting.name)
        return cast(
            T, active.reduced(value, self[REDUCTION]) if active and active.length else value
        )

    def __contains__(self, setting: Setting[object]) -> bool:
        return setting.name in self.active

    def but(self, changes: Mapping[Setting[object], object]) -> Self:
        return replace(self, values={**self.values, **{s.name: v for s, v in changes.items()}})


def reading(chosen: Chosen) -> Reading:
    return Reading(chosen[SIZE], chosen[COLOUR], chosen[PAGE], chosen[CROP], chosen[GREY_WINDOW])


def same(a: object, b: object) -> bool:
    """Arrays count as the same only if they are one object."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return a is b or (type(a) is type(b) and isinstance(a, int | float | str) and a == b)
