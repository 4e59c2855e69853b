"""From a path, bytes or a file object to a `Raster`, whatever the format."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any, TypeAlias

from .raster import Raster, Refused
from .signatures import HEAD, READ, identify, why_not

File: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes]


def name_of(source: File, name: str | None = None) -> str:
    """One line of plain text for messages and titles."""
    if name is None:
        path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
        name = (
            os.path.basename(os.path.abspath(path)) if isinstance(path, str | os.PathLike) else None
        )
    return "".join(c if c.isprintable() else " " for c in name or "image data")


def decode(source: File, name: str, page: int) -> Raster:
    if isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source)):
        paths = _dicom_files(os.path.expanduser(source), name)
        with _explained(name, "DICOM"):
            return import_module(".dicom", __package__).decode_folder(paths, page)
    with _opened(source) as opened:
        file = _unpacked(opened)
        start = file.read(HEAD)
        file.seek(0)
        kind = identify(start)
        if kind is None:
            raise ValueError(f"Cannot read {name}: {why_not(start)}.")
        with _explained(name, kind):
            # Imported here, so that importing the package loads no codec.
            module, function = READ[kind].decoder.split(".")
            decoder = getattr(import_module(f".{module}", __package__), function)
            return decoder(file, page, kind) if module == "pillow_formats" else decoder(file, page)


@contextmanager
def _explained(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except Refused as error:
        raise ValueError(f"Cannot read {name}: {error}.") from None
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # on damaged data, the codecs raise nearly every type there is
        private = kind in ("DICOM", "NIfTI")  # their readers' errors quote the file's fields
        detail = ("" if private else str(error)) or type(error).__name__
        raise ValueError(
            f"Cannot read {name}: the {kind} file is damaged or of an unsupported kind ({detail})."
        ) from (None if private else error)


def _dicom_files(folder: str, name: str) -> list[str]:
    paths = []
    for path in sorted(entry.path for entry in os.scandir(folder) if entry.is_file()):
        with open(path, "rb") as file:
            if identify(file.read(HEAD)) == "DICOM":
                paths.append(path)
    if not paths:
        raise ValueError(
            f"Cannot read {name}: it is a folder without DICOM slices. Choose an image file, or "
            "the folder that holds the slices themselves."
        )
    return paths


def _unpacked(file: IO[bytes]) -> IO[bytes]:
    """The inside of a .nii.gz, read as a stream; any other file as it is."""
    inside: Any = gzip.GzipFile(fileobj=file, mode="rb")
    try:
        found = inside if identify(inside.read(HEAD)) == "NIfTI" else file
    except (OSError, EOFError, zlib.error):
        found = file
    found.seek(0)
    return found


@contextmanager
def _opened(source: File) -> Iterator[IO[bytes]]:
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            yield file
    elif isinstance(source, bytes | bytearray | memoryview):
        yield io.BytesIO(bytes(source))
    elif hasattr(source, "read") and not isinstance(source, io.TextIOBase):
        if hasattr(source, "seekable") and source.seekable():
            # A buffer that was just written, or read for another page, stands at its end.
            source.seek(0)
            yield source
        else:
            yield io.BytesIO(source.read())
    else:
        raise TypeError(
            "source must be a path, bytes or a file opened in binary mode, "
            f"not {type(source).__name__}. Filters and panels take arrays and images as they are."
        )
