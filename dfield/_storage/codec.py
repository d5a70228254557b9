"""Chunks and shards as bytes, as the Zarr 3 specification lays them out.

Zarr's own pipeline wants a whole shard at once and copies it several times. Here a shard is built
and checked a chunk at a time, in one buffer.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8
from numpy.typing import NDArray

from dfield._storage.array import COMPRESSION_LEVEL, Index, StoredArray

Bytes: TypeAlias = NDArray[np.uint8]

_CHECKSUM_SIZE = 4
_BLOSC_HEADER_SIZE = 16
_EMPTY_SLOT = 2**64 - 1


class Encoder:
    """Builds the object at `index` from the values on each of `array.regions(index)` in turn."""

    def __init__(self, array: StoredArray, index: Index) -> None:
        slots = [slot for slot, _ in array.regions(index)]
        self._array, self._slots, self._end = array, iter(slots), 0
        self._table = np.full((*array.slots, 2), _EMPTY_SLOT, "<u8")
        most = _chunk_size(array) + _BLOSC_HEADER_SIZE + _CHECKSUM_SIZE
        self._out = np.empty(len(slots) * most + self._table.nbytes + _CHECKSUM_SIZE, np.uint8)

    def add(self, block: NDArray[Any]) -> None:
        start, self._end = self._end, _append(self._out, self._end, _packed(self._array, block))
        self._table[next(self._slots)] = start, self._end - start

    def finish(self) -> Bytes:
        out, end = self._out, self._end
        return out[: _append(out, end, self._table) if self._array.shards else end]


def encode(array: StoredArray, index: Index, blocks: Iterable[NDArray[Any]]) -> Bytes:
    """The object at `index`, from the values on each of `array.regions(index)`."""
    if array.text:
        return _encoded_text(array, *blocks)
    encoder = Encoder(array, index)
    for _, block in zip(array.regions(index), blocks, strict=True):
        encoder.add(block)
    return encoder.finish()


def decode(array: StoredArray, index: Index, data: Bytes) -> Iterator[NDArray[Any] | None]:
    """The values on each of `array.regions(index)`, or None for an empty slot of a shard.

    Damage raises ValueError.
    """
    if array.shards:
        entries = _checked(data[-16 * math.prod(array.slots) - _CHECKSUM_SIZE :]).view("<u8")
    else:
        entries = np.array([0, data.size])
    table = entries.reshape(*array.slots, 2)
    for slot, region in array.regions(index):
        start, length = map(int, table[slot])
        if start == _EMPTY_SLOT:
            yield None
        else:
            chunk = _unpacked(array, _checked(data[start : start + length]))
            yield chunk[tuple(slice(part.stop - part.start) for part in region)]


def _chunk_size(array: StoredArray) -> int:
    return math.prod(array.chunks) * np.dtype(array.dtype).itemsize


def _packed(array: StoredArray, block: NDArray[Any]) -> NDArray[Any]:
    dtype = np.dtype(array.dtype).newbyteorder("<")
    if block.shape == array.chunks:
        chunk = np.ascontiguousarray(block, dtype)
    else:  # Zarr stores a chunk at the edge at full size
        chunk = np.full(array.chunks, array.fill, dtype)
        chunk[tuple(map(slice, block.shape))] = block
    if array.compression == "none":
        return chunk
    blosc = Blosc(array.compression, COMPRESSION_LEVEL, Blosc.SHUFFLE)
    return np.frombuffer(blosc.encode(chunk), np.uint8)


def _encoded_text(array: StoredArray, block: NDArray[Any]) -> Bytes:
    chunk = np.full(array.chunks, array.fill, object)
    chunk[tuple(map(slice, block.shape))] = block.tolist()
    data = np.frombuffer(bytes(VLenUTF8().encode(chunk.ravel())), np.uint8)
    return np.concatenate([data, _checksum(data)])


def _unpacked(array: StoredArray, data: Bytes) -> NDArray[Any]:
    if array.text:
        if data[:4].view("<u4").tolist() != [math.prod(array.chunks)]:
            raise ValueError("the chunk has the wrong size")
        return VLenUTF8().decode(data).astype(array.dtype).reshape(array.chunks)
    if array.compression != "none":
        # Blosc trusts its header, so the sizes there are checked first.
        sizes = data[4:_BLOSC_HEADER_SIZE].view("<u4")[::2].tolist()
        if sizes != [_chunk_size(array), data.size]:
            raise ValueError("the chunk has the wrong size")
        try:
            data = np.frombuffer(Blosc().decode(data), np.uint8)
        except RuntimeError as error:
            raise ValueError("the chunk cannot be decompressed") from error
    return data.view(np.dtype(array.dtype).newbyteorder("<")).reshape(array.chunks)


def _checksum(data: Bytes) -> Bytes:
    return np.array([google_crc32c.value(data)], "<u4").view(np.uint8)


def _append(out: Bytes, start: int, values: NDArray[Any]) -> int:
    """Put `values` and their checksum at `start`; returns where they end."""
    data = values.reshape(-1).view(np.uint8)
    stop = start + data.size
    out[start:stop] = data
    out[stop : stop + _CHECKSUM_SIZE] = _checksum(data)
    return stop + _CHECKSUM_SIZE


def _checked(data: Bytes) -> Bytes:
    body = data[:-_CHECKSUM_SIZE]
    if not np.array_equal(_checksum(body), data[-_CHECKSUM_SIZE:]):
        raise ValueError("the checksum does not match")
    return body
