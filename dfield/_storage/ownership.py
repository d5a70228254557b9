"""What in a store is dfield's to change. It takes listings, so it is not asked for each chunk."""

import contextlib
import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from dfield._graph.job import REALIZATION
from dfield._storage.array import METADATA
from dfield._storage.location import Location
from dfield._storage.manifest import (
    CLEARING,
    LITTER,
    UNFINISHED,
    Manifest,
    backup,
    find,
    restored,
)


def find_own(location: Location) -> Manifest | None:
    """Like `find`, with the guests that are really there. A store not to be changed is refused."""
    manifest = find(location)
    if manifest is None:
        return None
    if (lengthened := _lengthened(location, manifest)) is not None:
        manifest = lengthened  # a run may yet show that what was appended is its own field
    elif reason := objection(location, manifest):
        raise ValueError(reason)
    nodes = _nodes(location, "", {*manifest.names, *(array.name for array in manifest.observed)})
    return replace(manifest, guests={n: node for n, node in nodes if n not in manifest.groups})


def objection(location: Location, manifest: Manifest) -> str | None:
    """Why the store cannot be repaired, or written to by a run of its own spec, if that is so."""
    if (lengthened := _lengthened(location, manifest)) is not None:
        return appended_objection(location, lengthened)
    spare, key = backup(location, manifest.names[0]), manifest.backup_key
    if manifest.intact and manifest.status == CLEARING:
        return None
    if not _credible(manifest, spare):
        fault = f"describes another field than {key}"
        remedy = f"If the values are still dfield's, delete {METADATA} and repair the store"
        return (
            f"the {METADATA} of {location} "
            f"{fault if manifest.intact else 'does not match its checksum'}: it is damaged, or "
            "another program changed it, so dfield leaves the store alone. "
            f"{remedy if spare else 'Restore it'}, or choose another path"
        )
    # A run writes the backup before anything else of the field, so it is looked for last.
    if spare is None and _begun(location, manifest) and not location.exists(key):
        return (
            f"{location} has no {key}, so it is taken for a dataset saved from a dfield store, "
            "whose values may have been changed. dfield leaves it alone; choose another path, "
            f"or, if only that file was lost, copy {METADATA} to {key}"
        )
    return None


def appended_objection(location: Location, manifest: Manifest) -> str:
    """Why a run may not leave the store shorter than another program has made it."""
    sizes = {dim: n for array in manifest.arrays for dim, n in array.sizes.items()}
    changes = (f"{dim!r} from {sizes[dim]} to {n}" for dim, n in manifest.appended.items())
    return (
        f"another program has lengthened {location} ({', '.join(changes)}). dfield never cuts off "
        "what was appended, so it leaves the store alone. If those values continue this field, "
        "run its spec with the new size or a larger one, without --repair or --overwrite: that "
        "checks them and takes them in. Otherwise choose another path"
    )


def _credible(manifest: Manifest, spare: Manifest | None) -> bool:
    if not manifest.intact or spare is None:
        return manifest.intact
    return spare.identity == manifest.identity or spare.checksum == manifest.resized_from


def _lengthened(location: Location, manifest: Manifest) -> Manifest | None:
    """The manifest as dfield left it, with `appended` set, if its arrays are now longer.

    Their own zarr.json tell this, even when that of the store is stale or gone.
    """
    if manifest.status == CLEARING:
        return None
    spare = backup(location, manifest.names[0])
    if spare is not None and not _credible(manifest, spare):
        manifest = restored(spare, manifest.attrs)
    elif not manifest.intact or (spare is None and not location.exists(manifest.backup_key)):
        return None
    appended: dict[str, int] = {}
    for array in manifest.arrays:
        data = location.get(array.metadata_key)
        with contextlib.suppress(LookupError, TypeError, ValueError):  # a run writes it again
            shape = () if data is None else json.loads(data.tobytes())["shape"]
            for (dim, size), actual in zip(array.sizes.items(), shape, strict=True):
                if type(actual) is int and actual > appended.get(dim, size):
                    appended[dim] = actual
    # A run that lowers a store changes the manifest first. Not all versions set `resized_from`.
    unfinished = manifest.status == UNFINISHED and not manifest.recovered
    lowering = unfinished and (manifest.resized_from or appended.keys() == {REALIZATION})
    return replace(manifest, appended=appended) if appended and not lowering else None


def _begun(location: Location, manifest: Manifest) -> bool:
    return any(not LITTER.search(name) for name in location.children(manifest.names[0]))


def _nodes(location: Location, group: str, ours: Collection[str]) -> Iterator[tuple[str, Any]]:
    """The path and metadata of each array and group below `group`, consolidated or not."""
    for name in sorted(location.children(group)):
        path = f"{group}/{name}".lstrip("/")
        if path in ours or name == METADATA or LITTER.search(name):
            continue
        data = location.get(f"{path}/{METADATA}")
        try:
            document = None if data is None else json.loads(data.tobytes())
        except ValueError:
            continue
        if isinstance(document, dict) and document.get("node_type") in ("array", "group"):
            yield path, document
            if document["node_type"] == "group":
                yield from _nodes(location, path, ours)
