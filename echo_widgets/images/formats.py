"""From a path, bytes or a file object to a `Raster`, whatever the format."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TypeAlias

from .raster import Raster, Refused

File: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes]

_SIGNATURES = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "PGM/PPM/PBM/PFM": rb"P[1-6fF][\s#]",
    "BMP": rb"BM.{13}\x00\x00\x00",
    "GIF": rb"GIF8[79]a",
    "WebP": rb"RIFF....WEBP",
    ".npy": rb"\x93NUMPY",
}


def name_of(source: File, name: str | None = None) -> str:
    """One line of plain text for messages and titles."""
    if name is None:
        path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
        name = os.path.basename(path) if isinstance(path, str | os.PathLike) else None
    return "".join(c if c.isprintable() else " " for c in name or "image data")


def decode(source: File, name: str, page: int) -> Raster:
    with _opened(source) as file:
        start = file.read(32)
        file.seek(0)
        kind = next((k for k, sign in _SIGNATURES.items() if re.match(sign, start, re.S)), None)
        if kind is None:
            cause = f"it is not a {', '.join(_SIGNATURES)} file" if start else "it is empty"
            if start[4:8] == b"ftyp":
                cause = "HEIC, AVIF and video files are not supported. Export it as JPEG or PNG"
            raise ValueError(f"Cannot read {name}: {cause}.")
        try:
            return _decode_as(kind, file, page)
        except Refused as error:
            raise ValueError(f"Cannot read {name}: {error}.") from None
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # on damaged data, the codecs raise nearly every type there is
            raise ValueError(
                f"Cannot read {name}: the {kind} file is damaged or of an unsupported kind "
                f"({str(error) or type(error).__name__})."
            ) from error


def _decode_as(kind: str, file: IO[bytes], page: int) -> Raster:
    # Imported here, so that importing the package loads no codec.
    if kind == "TIFF":
        from .tiff import decode_tiff

        return decode_tiff(file, page)
    if kind == ".npy":
        from .arrays import decode_npy

        return decode_npy(file, page)
    if kind.startswith("PGM"):
        from .netpbm import decode_netpbm

        return decode_netpbm(file, page)
    from .pillow_formats import decode_pillow

    return decode_pillow(file, page, kind)


@contextmanager
def _opened(source: File) -> Iterator[IO[bytes]]:
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        if os.path.isdir(path):
            raise ValueError(f"Cannot read {path}: it is a folder, not an image file.")
        with open(path, "rb") as file:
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
            f"not {type(source).__name__}"
        )
