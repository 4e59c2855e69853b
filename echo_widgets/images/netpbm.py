"""PBM, PGM, PPM and PFM. Pillow would round deep colour to 8 bits and hide the raw values."""

import re
from typing import IO

import numpy as np

from .raster import Raster, check_page, check_size


def decode_netpbm(file: IO[bytes], page: int) -> Raster:
    magic = _token(file)
    width, height = int(_token(file)), int(_token(file))
    channels = 3 if magic in (b"P3", b"P6", b"PF") else 1
    shape = (height, width, channels)
    check_page(page, 1)

    if magic in (b"Pf", b"PF"):
        dtype = "<f4" if float(_token(file)) < 0 else ">f4"
        check_size(height, width, 4 * channels)
        return Raster(_binary(file, dtype, shape)[::-1])  # stored bottom row first

    if magic in (b"P1", b"P4"):
        check_size(height, width, 4)
        if magic == b"P4":
            packed = _binary(file, "u1", (height, (width + 7) // 8, 1))
            ink = np.unpackbits(packed, axis=1, count=width)
        else:
            digits = _text(file).translate(None, b" \t\r\n\v\f")
            ink = _shaped(np.frombuffer(digits, np.uint8) - ord("0"), shape)
            if ink.max() > 1:
                raise ValueError("a pixel is neither 0 nor 1")
        return Raster(1 - ink, white=1)

    white = int(_token(file))
    if not 1 <= white <= 65535:
        raise ValueError(f"the header gives {white} as the largest value")
    if magic in (b"P2", b"P3"):
        check_size(height, width, 8 * channels)
        samples = _shaped(np.fromstring(_text(file), dtype=np.int32, sep=" "), shape)
    else:
        check_size(height, width, channels * (1 if white < 256 else 2))
        samples = _binary(file, "u1" if white < 256 else ">u2", shape)
    if samples.min() < 0 or samples.max() > white:
        raise ValueError(f"a pixel lies outside the header's range of 0 to {white}")
    return Raster(samples, white)


def _token(file: IO[bytes]) -> bytes:
    """The next word of the header, consuming the single white space that ends it."""
    token = b""
    while len(token) < 64 and (byte := file.read(1)):
        if byte == b"#":
            while byte not in (b"\n", b"\r", b""):
                byte = file.read(1)
        if not byte.isspace():
            token += byte
        elif token:
            return token
    raise ValueError("the header is incomplete")


def _text(file: IO[bytes]) -> bytes:
    return re.sub(rb"#[^\r\n]*", b"", file.read())


def _binary(file: IO[bytes], dtype: str, shape: tuple[int, int, int]) -> np.ndarray:
    size = np.dtype(dtype).itemsize
    data = file.read(shape[0] * shape[1] * shape[2] * size)
    return _shaped(np.frombuffer(data, dtype, len(data) // size), shape)


def _shaped(values: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    count = shape[0] * shape[1] * shape[2]
    if values.size < count:
        raise ValueError("the pixel data is cut short")
    return values[:count].reshape(shape)
