"""What a panel says about its work."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Status:
    phase: Literal["ready", "updating", "preview", "cancelled", "error"]
    text: str = ""
    busy: bool = False
    fraction: float | None = None
    stale: bool = False  # the pictures are not those of the settings, and no others are coming


def in_words(error: BaseException) -> str:
    plain = isinstance(error, ValueError | TypeError | MemoryError | OSError | NotImplementedError)
    return str(error) if plain else f"{type(error).__name__}: {error}"
