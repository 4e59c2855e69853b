"""The ``echo-widgets`` command."""

import argparse
import hashlib
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from .core.atomic import replacing

_TOUR = "1-tour.ipynb"
_RECORD = ".originals.json"  # in the user's folder: the checksum of each notebook as it was copied


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    commands = {"figures": _figures, "compile": _compile}
    try:
        if arguments and arguments[0] in commands:
            return commands[arguments[0]](arguments[1:])
        return _lab(arguments)
    except (OSError, ValueError, MemoryError) as error:
        print(f"echo-widgets: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _lab(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="echo-widgets",
        usage="%(prog)s [--dir DIR] [JupyterLab's options]\n"
        "       %(prog)s figures DIR [--format FORMAT] [--only N ...] [--full]\n"
        "       %(prog)s compile",
        description="Copy the tutorial notebooks to a folder, and open the tour in JupyterLab. "
        "Notebooks that you have edited are never overwritten.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--dir", type=Path, default="echo-notebooks", help="the folder (default: ./%(default)s)"
    )
    options, others = parser.parse_known_args(arguments)
    if others and not others[0].startswith("-"):
        parser.error(f"unknown command {others[0]!r}; the commands are figures and compile")
    folder = options.dir.expanduser().resolve()
    copy_notebooks(folder)

    from jupyterlab.labapp import main as lab

    lab([f"--ServerApp.root_dir={folder}", f"--LabApp.default_url=/lab/tree/{_TOUR}", *others])
    return 0


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def copy_notebooks(folder: Path) -> None:
    """Add the missing notebooks, and update those that are still as an earlier call left them."""
    package = Path(__file__).parent
    originals = package / "notebooks"
    if not originals.is_dir():  # in a checkout
        originals = package.parent / "notebooks"
    folder.mkdir(parents=True, exist_ok=True)
    try:
        record = dict(json.loads((folder / _RECORD).read_text()))
    except (OSError, ValueError, TypeError):
        record = {}
    for original in sorted(originals.glob("*.ipynb")):
        copy, current = folder / original.name, _checksum(original)
        found = _checksum(copy) if copy.exists() else None
        if found in (None, record.get(copy.name), current):
            if found != current:
                with replacing(copy) as file:
                    file.write(original.read_bytes())
            record[copy.name] = current
        elif record.get(copy.name) != current:
            print(f"Keeping your {copy}. Rename it to get this release's version.")
    with replacing(folder / _RECORD) as file:
        file.write(json.dumps(record, indent=1).encode())


def _figures(arguments: list[str]) -> int:
    from .figures.catalogue import FIGURES, figure

    parser = argparse.ArgumentParser(
        prog="echo-widgets figures", description="Write the paper's figures, without a browser."
    )
    parser.add_argument("dir", type=Path, metavar="DIR")
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    parser.add_argument(
        "--only", type=int, nargs="+", choices=FIGURES, metavar="N", help="these figures, 1 to 16"
    )
    parser.add_argument(
        "--full", action="store_true", help="figures 13 to 16 at full size: slow, and several GB"
    )
    options = parser.parse_args(arguments)
    options.dir.mkdir(parents=True, exist_ok=True)
    for number in options.only or FIGURES:
        path = options.dir / f"figure-{number:02}.{options.format}"
        print(f"{path}: {FIGURES[number][0]}", flush=True)
        size = {"reduction": 1} if options.full and number >= 13 else {}
        with figure(number, **size) as panel:
            panel.save(path)
    return 0


def _compile(arguments: list[str]) -> int:
    argparse.ArgumentParser(
        prog="echo-widgets compile", description="Compile the kernels now, not on first use."
    ).parse_args(arguments)
    from .core.warm_up import compile_all

    compile_all()
    print("The kernels are compiled.")
    return 0
