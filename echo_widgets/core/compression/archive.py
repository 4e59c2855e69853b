"""The .echo file: a ZIP archive of JSON and .npy arrays. docs/file-format.md is its definition."""

import json
import lzma
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .. import budget
from ..atomic import replacing
from ..checks import Array
from ..machine import memory_free, size_text
from . import quantise
from .form import Form

FORMAT = "echo-widgets"
VERSION = 1

_INTEGERS = ("ranks", "patterns", "mixtures", "sparse_values")


def write(path: str | os.PathLike[str], form: Form, tol: float | None) -> None:
    with replacing(path) as file:  # first, so that a wrong path fails before the work
        header, arrays = _contents(form, tol)
        with zipfile.ZipFile(file, "w") as archive:
            # Members get no date, so that the same form gives the same bytes.
            archive.writestr(zipfile.ZipInfo("echo.json"), json.dumps(header, indent=1))
            for name, array in arrays.items():
                member = zipfile.ZipInfo(f"{name}.npy")
                # The float factors hardly shrink, and are most of a lossless file.
                member.compress_type = (
                    zipfile.ZIP_STORED if name in ("u", "v") else zipfile.ZIP_BZIP2
                )
                with archive.open(member, "w", force_zip64=True) as stream:
                    np.lib.format.write_array(stream, array, allow_pickle=False)


def _contents(form: Form, tol: float | None) -> tuple[dict[str, Any], dict[str, Array]]:
    header = {"format": FORMAT, "version": VERSION, "filter": form.filter, "error": form.error}
    arrays = {
        "image": form.image,
        "singular_values": form.values,
        "excluded": form.excluded,
        "sparse_counts": _planes(np.diff(form.sparse.indptr)),
        "sparse_rows": _planes(np.diff(form.sparse.indices, prepend=0)),
    }
    parameters = {}
    for name, value in form.parameters.items():
        if isinstance(value, np.ndarray) and value.ndim:
            arrays[f"parameters/{name}"] = value
        else:
            parameters[name] = _plain(value)
    if tol is not None and (quantised := quantise.encode(form, tol)):
        code, step, error = quantised
        header |= {"encoding": "tiles", "tile": quantise.TILE, "step": step, "error": error}
        arrays |= {name: _planes(a) if name in _INTEGERS else a for name, a in code.items()}
    else:
        header["encoding"] = "float32"
        arrays |= {"u": form.u, "v": form.v, "sparse_values": form.sparse.data}
    return {**header, "parameters": parameters}, arrays


def _plain(value: Any) -> Any:
    """As strict JSON can hold it. Of a user's function, only the name is kept."""
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    if isinstance(value, str) or value is None:
        return value
    if np.ndim(value):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return value if isinstance(value, int) else "inf" if value == math.inf else float(value)


def _planes(integers: Array) -> Array:
    """Small numbers of either sign as rows of bytes, lowest first, which compress well."""
    signed = integers.astype("<i8")
    folded = ((signed << 1) ^ (signed >> 63)).view("<u8")
    count = max(1, (int(folded.max(initial=0)).bit_length() + 7) // 8)
    return np.ascontiguousarray(folded.view(np.uint8).reshape(-1, 8)[:, :count].T)


def _integers(planes: Array) -> Array:
    folded = sum(plane.astype(np.int64) << 8 * k for k, plane in enumerate(planes))
    return (folded >> 1) ^ -(folded & 1)  # type: ignore[return-value]


def read(path: str | os.PathLike[str]) -> Form:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = (
                    json.loads(archive.read("echo.json"))
                    if "echo.json" in archive.namelist()
                    else {}
                )
                if header.get("format") != FORMAT:
                    problem = "is not an echo file. load reads what Compressed.save wrote."
                elif header["version"] > VERSION:
                    problem = (
                        f"has format version {header['version']}, and this release reads up to "
                        f"{VERSION}. Upgrade echo-widgets."
                    )
                else:
                    return _form(archive, header)
        except _DAMAGE as error:
            file.seek(0)
            if file.read(2) == b"PK":
                problem = f"is damaged or incomplete ({error}). Copy or save it again."
            else:
                problem = "is not an echo file. For a picture, use load_image."
    raise ValueError(f"{os.fspath(path)} {problem}")


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, OverflowError),
)


def _require_memory(need: int) -> None:
    if not budget.make_room(need, budget.now()):
        raise MemoryError(
            f"This file needs {size_text(need)} once loaded, and {size_text(memory_free())} are "
            "free. Close other panels, or save a truncated form on a larger machine."
        )


def _form(archive: zipfile.ZipFile, header: dict[str, Any]) -> Form:
    _require_memory(sum(member.file_size for member in archive.infolist()))
    # Checksums first: NumPy would trust a damaged array header, and may stop before the end.
    if broken := archive.testzip():
        raise ValueError(f"wrong checksum in {broken}")

    def array(name: str) -> Array:
        with archive.open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    image, values, excluded = array("image"), array("singular_values"), array("excluded")
    n, rank = excluded.size, len(values)
    parameters = {k: math.inf if v == "inf" else v for k, v in header["parameters"].items()}
    for name in archive.namelist():
        if name.startswith("parameters/"):
            parameters[Path(name).stem] = array(name.removesuffix(".npy"))
    lossless = {"float32": True, "tiles": False}[header["encoding"]]
    rows = np.cumsum(_integers(array("sparse_rows")))
    starts = np.append(0, np.cumsum(_integers(array("sparse_counts"))))
    entries = array("sparse_values") if lossless else np.zeros(len(rows), np.float32)
    sparse = scipy.sparse.csc_array((entries, rows, starts), shape=(n, n))
    sparse.check_format(full_check=True)
    u, v = (array("u"), array("v")) if lossless else [np.zeros((0, 0))] * 2
    form = Form(
        u, values, v, sparse, excluded, float(header["error"]), image, header["filter"], parameters
    )
    if not lossless:
        _require_memory(8 * n * rank)
        code = {name: _integers(array(name)) for name in _INTEGERS} | {"gains": array("gains")}
        form = quantise.decode(form, code, header["step"], header["tile"])
    if not (form.u.shape == form.v.shape == (n, rank) and image.shape[:2] == excluded.shape[:2]):
        raise ValueError("its arrays do not fit together")
    return form
