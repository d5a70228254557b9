"""What a run asks for, and what that means for the store as it is. Nothing here writes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from dfield._graph.job import REALIZATION, Job
from dfield._storage.differences import differences
from dfield._storage.layout import check_size, manifest_for, shard_shape
from dfield._storage.location import Location
from dfield._storage.manifest import CLEARING, UNFINISHED, Manifest

#: Noise barely compresses, and trying costs a good part of the time to draw it.
DEFAULT_COMPRESSION = "none"
_MOST_DIFFERENCES = 6


@dataclass(frozen=True)
class Request:
    """The arguments of `write`."""

    job: Job
    location: Location
    overwrite: bool
    repair: bool
    shards: Mapping[str, int] | None
    compression: str | None
    adopt_seed: bool
    adopt_chunks: Collection[str]

    def settle(self, stored: Manifest | None) -> tuple[Job, Manifest]:
        """The job to run and the manifest that the store is to have. Refuses what cannot be."""
        if stored is None and self.repair:
            raise FileNotFoundError(f"there is no dfield store to repair at {self.location}")
        if stored is not None and (self.overwrite or stored.status == CLEARING):
            self._check_replaceable(stored)
        kept = None if self.overwrite else stored
        job = self.job if kept is None else self._adopting(kept)
        wanted = self._manifest(job, kept)
        self.location.check_writable({*wanted.names, *(stored.names if stored else ())})
        if kept is None:
            return job, wanted
        if found := differences(kept, wanted):
            listed = "; ".join(found[:_MOST_DIFFERENCES])
            raise ValueError(
                f"{self.location} holds a different field: {listed}. Choose another path, or "
                "replace the store with --overwrite (overwrite=True)"
            )
        if job.realizations is not None and job.realizations != kept.realizations:
            if self.repair:
                raise ValueError(
                    f"{self.location} has another number of realizations than is asked for, and a "
                    "repair keeps it; repair the store with the spec that made it first"
                )
            self._check_resizable(kept, len(job.realizations))
        return job, _resized(kept, job.realizations) if kept.arrays else wanted

    def _check_replaceable(self, stored: Manifest) -> None:
        if self.overwrite and stored.guests:
            raise ValueError(
                f"{self.location} holds arrays that dfield did not write "
                f"({', '.join(stored.guests)}), so it is not replaced; choose another path"
            )
        self.location.check_deletable(stored.names)

    def _check_resizable(self, stored: Manifest, count: int) -> None:
        """xarray opens no group in which two arrays disagree on a dimension's size."""
        for name, node in stored.guests.items():
            sizes = zip(node.get("dimension_names") or (), node.get("shape") or (), strict=False)
            if "/" not in name and dict(sizes).get(REALIZATION, count) != count:
                raise ValueError(
                    f"{self.location} holds your array {name!r} along {REALIZATION!r}, so xarray "
                    f"could not open it with {count} realizations; move that array elsewhere first"
                )

    def _adopting(self, stored: Manifest) -> Job:
        job = replace(self.job, seed=int(stored.attrs["seed"])) if self.adopt_seed else self.job
        if not stored.arrays or stored.field.dims != job.dims:
            return job
        sizes = zip(job.dims, stored.field.chunks, job.chunks, strict=True)
        chunks = tuple(old if dim in self.adopt_chunks else new for dim, old, new in sizes)
        return job if chunks == job.chunks else replace(job, chunks=chunks)

    def _manifest(self, job: Job, kept: Manifest | None) -> Manifest:
        """Shards and compression that are not given are the store's."""
        old = kept.field if kept is not None and kept.arrays else None
        shards = old.shards if old is not None and old.dims == job.dims else None
        if self.shards is not None:
            shards = shard_shape(job, self.shards)
        compression = DEFAULT_COMPRESSION if old is None else old.compression
        given = self.compression
        return manifest_for(job, shards, compression if given is None else given)


def _resized(stored: Manifest, numbers: range | None) -> Manifest:
    """Objects beyond a lowered count stay, and a later extension checks and uses them."""
    if numbers is None or numbers == stored.realizations:
        return stored
    arrays = tuple(
        replace(a, shape=(len(numbers), *a.shape[1:])) if a.dims[:1] == (REALIZATION,) else a
        for a in stored.arrays
    )
    check_size(arrays[0])
    # The last row of objects may be only part full. It stays until it is replaced by a full one.
    row = stored.field.shape[0] // stored.field.object_shape[0]
    row = row if stored.recheck_from is None else min(row, stored.recheck_from)
    return replace(stored, realizations=numbers, arrays=arrays, status=UNFINISHED, recheck_from=row)
