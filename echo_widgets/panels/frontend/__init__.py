"""The ES modules and the style sheet behind live panels and saved pages."""

import re
from functools import cache
from importlib.resources import files

HINT = (
    "Hover for the echo · click pins, Esc lets go · arrows move · Ctrl/⌘ + wheel or a pinch "
    "zooms · drag pans · a title enlarges its view"
)
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(\w+\.js)";\n', re.M)


def _text(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


@cache
def script(entry: str) -> str:
    """A module with all that it imports, as one: a widget or a page cannot fetch files.

    So the modules' top-level names must differ, which the tests check.
    """
    parts: dict[str, str] = {}

    def add(name: str) -> None:
        if name not in parts:
            text = _text(name)
            for other in _IMPORT.findall(text):
                add(other)
            parts[name] = re.sub(r"^export (?!default)", "", _IMPORT.sub("", text), flags=re.M)

    add(entry)
    return "\n".join(parts.values())


@cache
def style(*names: str) -> str:
    return "\n".join(map(_text, names))
