"""The bytes of one tile, in files and in pages. docs/file-format.md is their definition."""

import math
import struct
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..checks import Array
from .members import DAMAGE
from .tiles import Basis, Tile, Tiled, Tiling, starts_of

_ESCAPE = 255
_KEPT = 200e6  # bytes of decoded tiles
_LARGEST = 1e25  # entry of B, so that sums of them stay in float32
_HEAD = struct.Struct("<4If")


def _naturals(numbers: Array) -> bytes:
    """A byte each. The few large ones follow in full."""
    small = np.minimum(numbers, _ESCAPE).astype(np.uint8)
    return small.tobytes() + numbers[small == _ESCAPE].astype("<u4").tobytes()


def _integers(numbers: Array) -> bytes:
    numbers = numbers.astype(np.int64).ravel()
    return _naturals((numbers << 1) ^ (numbers >> 63))


def _gaps(ascending: Array) -> bytes:
    return _naturals(np.diff(ascending, prepend=-1) - 1)


def encode(tile: Tile, shape: tuple[int, ...], step: float = 0) -> bytes:
    """With a `step`, the tile holds whole numbers, as `Rounding` makes it."""
    entries = tile.block.tocoo()
    pixels = [basis.patterns is None for basis in (tile.left, tile.right)]
    sections = [_HEAD.pack(*pixels, len(tile.rows), entries.nnz, step)]
    for basis in (tile.left, tile.right):
        if basis.patterns is not None and step:
            images = basis.patterns.T.reshape(-1, *shape)
            sections.append(
                _integers(np.diff(np.diff(images, axis=1, prepend=0), axis=2, prepend=0))
            )
        elif basis.patterns is not None:
            sections.append(basis.patterns.T.astype("<f4").tobytes())
    sections.append(_gaps(tile.rows))
    sections.append(_gaps(entries.row.astype(np.int64) * tile.right.rank + entries.col))
    sections.append(_integers(entries.data) if step else entries.data.astype("<f4").tobytes())
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    # Each section gets Huffman codes of its own.
    parts = [packer.compress(section) + packer.flush(zlib.Z_BLOCK) for section in sections]
    return b"".join(parts) + packer.flush()


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, _HEAD.size

    def take(self, kind: str, count: int) -> Array:
        array = np.frombuffer(self._data, kind, count, self._at)
        self._at += array.nbytes
        return array

    def naturals(self, count: int) -> Array:
        numbers = self.take("u1", count).astype(np.int64)
        large = numbers == _ESCAPE
        numbers[large] = self.take("<u4", int(large.sum()))
        return numbers

    def integers(self, count: int) -> Array:
        folded = self.naturals(count)
        return (folded >> 1) ^ -(folded & 1)

    def ascending(self, count: int, limit: int) -> Array:
        numbers = np.cumsum(self.naturals(count) + 1) - 1
        if count and numbers[-1] >= limit:
            raise ValueError("an entry lies outside the matrix")
        return numbers

    def basis(self, pixels: bool, rank: int, shape: tuple[int, ...], step: float) -> Basis:
        size = math.prod(shape)
        if pixels:
            return Basis(size)
        if step:
            images = self.integers(rank * size).reshape(rank, *shape).cumsum(1).cumsum(2)
            patterns = images.reshape(rank, size).astype(np.float64)
            patterns /= np.linalg.norm(patterns, axis=1, keepdims=True).clip(1)
        else:
            patterns = _within(2, self.take("<f4", rank * size)).reshape(rank, size)
        return Basis(rank, np.ascontiguousarray(patterns.T, np.float32))


def _within(limit: float, numbers: Array) -> Array:
    if not (np.abs(numbers) <= limit).all():
        raise ValueError("a tile holds NaN, or numbers that would overflow")
    return numbers


def decode(data: bytes, shape: tuple[int, ...], entry: Array, total: int) -> Tile:
    """`entry` is the tile's row of `Tiled.index`, and B has `total` rows."""
    unpacker = zlib.decompressobj()
    plain = unpacker.decompress(data, 64 + 2 * int(entry[6]))
    if not unpacker.eof:
        raise ValueError("a tile has the wrong length")
    *pixels, height, count, step = _HEAD.unpack_from(plain)
    _within(_LARGEST, np.array(step))
    reader = _Reader(plain)
    left, right = (reader.basis(pixels[k], int(entry[k]), shape, step) for k in (0, 1))
    rows = reader.ascending(height, total)
    places = np.divmod(reader.ascending(count, height * right.rank), max(1, right.rank))
    values = reader.integers(count) * step if step else reader.take("<f4", count)
    return Tile.of(left, right, rows[places[0]], places[1], _within(_LARGEST, values))


class Encoded:
    """The tiles of a `Tiled`, decoded when they are asked for. The latest ones are kept."""

    def __init__(self, tiling: Tiling, index: Array, data: Callable[[int], bytes]) -> None:
        self._tiling, self._index, self.data = tiling, index, data
        self._starts = starts_of(index[:, 0])
        self._decoded = lru_cache(int(_KEPT / (1 + index[:, 6].mean())) + 1)(self._decode)

    def __call__(self, k: int) -> Tile:
        return self._decoded(k)

    def _decode(self, k: int) -> Tile:
        try:
            shape = self._tiling.unknowns(k).shape
            tile = decode(self.data(k), shape, self._index[k], int(self._starts[-1]))
            if tile.entry(self._tiling, self._starts) != self._index[k].tolist():
                raise ValueError("a tile does not match the index")
        except DAMAGE as error:
            raise ValueError(f"The echo file is damaged ({error}). Save it again.") from None
        return tile

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy takes the bytes along, since the file may be gone by the time it is used."""
        data = [self.data(k) for k in range(len(self._index))]
        return Encoded, (self._tiling, self._index, data.__getitem__)


def bytes_of(matrix: Tiled, k: int) -> bytes:
    """Tile k without loss: as it was read, if it was."""
    if isinstance(matrix.tile, Encoded):
        return matrix.tile.data(k)
    return encode(matrix.tile(k), matrix.tiling.unknowns(k).shape)
