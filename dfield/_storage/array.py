"""One Zarr array of a store: its metadata, and how it falls into objects and chunks."""

import functools
import itertools
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfield._geometry.auxiliary import TEXT_DTYPE
from dfield._graph.job import Region

#: The place of an object among its array's objects.
Index: TypeAlias = tuple[int, ...]

COMPRESSIONS = ("none", "lz4", "zstd")
COMPRESSION_LEVEL = 1
METADATA = "zarr.json"
TIME_ATTRS = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}

_NOT_A_TIME = -(2**63)
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}


@dataclass(frozen=True)
class StoredArray:
    """An object is what one key holds: a shard if there are shards, or else a chunk."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None
    compression: str
    attrs: Mapping[str, Any] = field(compare=False, repr=False)

    @property
    def object_shape(self) -> tuple[int, ...]:
        return self.shards or self.chunks

    @functools.cached_property
    def grid(self) -> tuple[int, ...]:
        """The number of objects along each dimension."""
        return tuple(-(-n // size) for n, size in zip(self.shape, self.object_shape, strict=True))

    @property
    def slots(self) -> tuple[int, ...]:
        """The number of chunks that an object has room for, along each dimension."""
        return tuple(o // c for o, c in zip(self.object_shape, self.chunks, strict=True))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def resized(self, sizes: Mapping[str, int]) -> "StoredArray":
        """The same layout, with these sizes on those of its dimensions that are named."""
        return replace(self, shape=tuple(sizes.get(dim, n) for dim, n in self.sizes.items()))

    @property
    def noun(self) -> str:
        return "shards" if self.shards else "chunks"

    @property
    def dated(self) -> bool:
        return self.dtype == "int64" and TIME_ATTRS.items() <= self.attrs.items()

    @property
    def text(self) -> bool:
        return self.dtype == TEXT_DTYPE

    @property
    def fill(self) -> float | str:
        if self.dated:
            return _NOT_A_TIME
        # Not 0, which a CRS's scalar holds: xarray deletes a chunk that it rewrites with the fill.
        fills: dict[str, float | str] = {"f": np.nan, "i": -1, TEXT_DTYPE: ""}
        return fills.get(np.dtype(self.dtype).kind, 0)

    def written(self, block: NDArray[Any]) -> NDArray[np.bool_]:
        """Where a block does not hold the fill, which is no value of any variable."""
        return ~np.isnan(block) if block.dtype.kind == "f" else block != self.fill

    @property
    def metadata_key(self) -> str:
        return f"{self.name}/{METADATA}"

    def key(self, index: Index) -> str:
        return "/".join([self.name, "c", *map(str, index)])

    def index(self, key: str) -> Index | None:
        """Undoes `key`; None for a key that is no object of this array."""
        parts = key.split("/")[2:]
        if len(parts) != len(self.shape) or not all(map(str.isdecimal, parts)):
            return None
        index = tuple(map(int, parts))
        inside = all(map(operator.lt, index, self.grid))
        return index if inside and self.key(index) == key else None

    def regions(self, index: Index) -> Iterator[tuple[Index, Region]]:
        """Each chunk of an object that lies in the array: its slot, and the part that it holds."""
        sides = [
            [slice(a, min(a + c, n)) for a in range(i * o, min((i + 1) * o, n), c)]
            for i, o, c, n in zip(index, self.object_shape, self.chunks, self.shape, strict=True)
        ]
        return zip(np.ndindex(*map(len, sides)), itertools.product(*sides), strict=True)

    def document(self) -> dict[str, Any]:
        """The array's zarr.json."""
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "string" if self.text else self.dtype,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": list(self.object_shape)},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": "NaN" if np.dtype(self.dtype).kind == "f" else self.fill,
            "codecs": self._codecs(),
            "dimension_names": list(self.dims),
            "attributes": dict(self.attrs),
        }

    def _codecs(self) -> list[dict[str, Any]]:
        if self.text:
            return [{"name": "vlen-utf8", "configuration": {}}, _CHECKSUM]
        blosc = {
            "typesize": np.dtype(self.dtype).itemsize,
            "cname": self.compression,
            "clevel": COMPRESSION_LEVEL,
            "shuffle": "shuffle",
            "blocksize": 0,
        }
        packing = [] if self.compression == "none" else [{"name": "blosc", "configuration": blosc}]
        codecs: list[dict[str, Any]] = [_BYTES, *packing, _CHECKSUM]
        if self.shards is None:
            return codecs
        sharding = {
            "chunk_shape": list(self.chunks),
            "codecs": codecs,
            "index_codecs": [_BYTES, _CHECKSUM],
            "index_location": "end",
        }
        return [{"name": "sharding_indexed", "configuration": sharding}]

    @classmethod
    def parse(cls, name: str, document: Any) -> "StoredArray":
        """Undoes `document`. Anything else raises LookupError, TypeError or ValueError."""
        chunks = _sizes(document["chunk_grid"]["configuration"]["chunk_shape"])
        shards, codecs = None, document["codecs"]
        if codecs[0]["name"] == "sharding_indexed":
            inner = codecs[0]["configuration"]
            shards, chunks, codecs = chunks, _sizes(inner["chunk_shape"]), inner["codecs"]
        compression = codecs[1]["configuration"]["cname"] if len(codecs) == 3 else "none"
        dims, shape = tuple(document.get("dimension_names") or ()), _sizes(document["shape"])
        text, attrs = document["data_type"] == "string", dict(document.get("attributes", {}))
        dtype = TEXT_DTYPE if text else np.dtype(document["data_type"]).name
        array = cls(name, dims, shape, dtype, chunks, shards, compression, attrs)
        ours = array.document()
        if (
            not (text or np.dtype(dtype).kind in "iuf")
            or compression not in COMPRESSIONS
            or not len(dims) == len(shape) == len(chunks) == len(array.object_shape)
            or any(document[k] != ours[k] for k in ("chunk_key_encoding", "fill_value", "codecs"))
        ):
            raise ValueError(f"{name} is not laid out as dfield lays out its arrays")
        return array


def _sizes(values: Any) -> tuple[int, ...]:
    if not all(type(value) is int and value > 0 for value in values):
        raise ValueError(f"sizes must be positive whole numbers, got {values}")
    return tuple(values)
