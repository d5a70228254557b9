"""What a run asks for, and what that means for the store as it is. Nothing here writes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from dfield._graph.job import Job
from dfield._storage.differences import differences, spec_resumes
from dfield._storage.layout import manifest_for, shard_shape
from dfield._storage.location import Location
from dfield._storage.manifest import CLEARING, Manifest
from dfield._storage.observed import given_differences, read_observations
from dfield._storage.ownership import appended_objection
from dfield._storage.resizing import beginnings, extended, resized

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

    def resolve(self, stored: Manifest | None) -> tuple[Job, Manifest]:
        """The job to run and the manifest that the store is to have. Refuses what cannot be."""
        if stored is None and self.repair:
            raise FileNotFoundError(f"there is no dfield store to repair at {self.location}")
        if stored is not None and stored.appended and not self._takes_in(stored):
            raise ValueError(appended_objection(self.location, stored))
        if stored is not None and (self.overwrite or stored.status == CLEARING):
            self._check_replaceable(stored)
        kept = None if self.overwrite else stored
        job, shards, clipped = self._adopting(kept)
        old = kept.field.compression if kept is not None and kept.arrays else DEFAULT_COMPRESSION
        wanted = manifest_for(job, shards, old if self.compression is None else self.compression)
        self.location.check_writable({*wanted.names, *(stored.names if stored else ())})
        if kept is None:
            return job, wanted
        found = list(given_differences(self.location, kept, job))
        found += differences(kept, wanted, beginnings(self.location, kept, job), job.former)
        if found:
            listed = "; ".join(found[:_MOST_DIFFERENCES])
            hint = ". `dfield spec STORE` prints a spec that resumes the field that is there"
            sure = spec_resumes(kept, wanted) and all(
                read_observations(self.location, kept).values()
            )
            raise ValueError(
                f"{self.location} holds a different field: {listed}. Choose another path, or "
                "replace the store with --overwrite (overwrite=True)"
                f"{hint if sure else ''}"
            )
        if not kept.arrays:
            return job, wanted
        if len(wanted.fields) > len(kept.fields):
            self._check_extensible(kept, wanted)
            return job, extended(kept, wanted)
        if wanted.field.shape == kept.field.shape:
            return job, kept
        self._check_resizable(kept, wanted)
        return job, replace(resized(kept, wanted), clipped=clipped)

    def _takes_in(self, stored: Manifest) -> bool:
        """Whether the run would cover all that another program has appended."""
        sizes = dict(zip(self.job.dims, self.job.shape, strict=True))
        covered = all(sizes.get(dim, 0) >= size for dim, size in stored.appended.items())
        return covered and not (self.overwrite or self.repair)

    def _check_replaceable(self, stored: Manifest) -> None:
        if self.overwrite and stored.guests:
            raise ValueError(
                f"{self.location} holds arrays that dfield did not write "
                f"({', '.join(stored.guests)}), so it is not replaced; choose another path"
            )
        self.location.check_deletable(stored.folders)

    def _check_extensible(self, stored: Manifest, wanted: Manifest) -> None:
        added = [array.name for array in wanted.fields[len(stored.fields) :]]
        if self.repair or wanted.field.shape != stored.field.shape:
            raise ValueError(
                f"one run cannot both add {added} to {self.location} and "
                f"{'repair it' if self.repair else 'change its size'}; run it without them first"
            )
        taken = {name.casefold() for name in self.location.children()}
        if clashes := [name for name in added if name.casefold() in taken]:
            raise ValueError(
                f"{self.location} already holds something named {clashes[0]!r}, which is not one "
                "of dfield's variables; give the new variable another name"
            )

    def _check_resizable(self, stored: Manifest, wanted: Manifest) -> None:
        old, new = stored.field.sizes, wanted.field.sizes
        changed = {dim: size for dim, size in new.items() if size != old[dim]}
        asked = ", ".join(f"{dim!r} from {old[dim]} to {size}" for dim, size in changed.items())
        if self.repair:
            raise ValueError(
                f"a repair keeps the size of {self.location}, its number of realizations too, and "
                f"this one would change {asked}; repair the store with the spec that made it first"
            )
        if len({size > old[dim] for dim, size in changed.items()}) > 1:
            raise ValueError(
                f"one run cannot both lower and grow {self.location} ({asked}); "
                "run it with only the lower sizes first"
            )
        for array in stored.arrays:
            if array.name not in wanted.names and changed.keys() & set(array.dims):
                raise ValueError(
                    f"{self.location} has the coordinate {array.name!r}, which this run lacks, so "
                    f"it cannot change {asked}; use a domain that has that coordinate"
                )
        # xarray opens no group in which two arrays disagree on a dimension's size.
        for name, node in stored.guests.items():
            sizes = zip(node.get("dimension_names") or (), node.get("shape") or (), strict=False)
            for dim, size in sizes:
                if "/" not in name and changed.get(dim, size) != size:
                    raise ValueError(
                        f"{self.location} holds your array {name!r} along {dim!r}, so xarray could "
                        f"not open it with {changed[dim]} there; move that array elsewhere first"
                    )

    def _adopting(
        self, stored: Manifest | None
    ) -> tuple[Job, tuple[int, ...] | None, tuple[str, ...]]:
        """The job and its shards, with what is taken from the store, and `Manifest.clipped`."""
        job = self.job
        if stored is not None and self.adopt_seed:
            job = replace(job, seed=int(stored.attrs["seed"]))
        if stored is None or not stored.arrays or stored.field.dims != job.dims:
            return job, None if self.shards is None else shard_shape(job, self.shards), ()
        field, clipped = stored.field, dict.fromkeys(stored.clipped)
        growing = {
            d for d, old, new in zip(job.dims, field.shape, job.shape, strict=True) if new > old
        }

        def unclipped(ours: tuple[int, ...], theirs: tuple[int, ...]) -> tuple[int, ...]:
            """What spanned a whole axis was cut to fit it, and keeps its size as that grows."""
            sizes = []
            for axis, (dim, new, old) in enumerate(zip(job.dims, ours, theirs, strict=True)):
                if (
                    new > old
                    and dim in growing
                    and 0 <= old - field.shape[axis] < field.chunks[axis]
                ):
                    clipped[dim] = None
                sizes.append(min(new, old) if dim in clipped else new)
            return tuple(sizes)

        sizes = zip(job.dims, field.chunks, job.chunks, strict=True)
        chunks = tuple(old if dim in self.adopt_chunks else new for dim, old, new in sizes)
        chunks = unclipped(chunks, field.chunks)
        job = job if chunks == job.chunks else replace(job, chunks=chunks)
        shards = field.shards if self.shards is None else shard_shape(job, self.shards)
        if shards is not None and field.shards is not None:
            shards = unclipped(shards, field.shards)
        return job, shards, tuple(clipped)
