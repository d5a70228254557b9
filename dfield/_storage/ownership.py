"""What in a store is dfield's to change. It takes listings, so it is not asked for each chunk."""

import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from dfield._storage.array import METADATA
from dfield._storage.location import Location
from dfield._storage.manifest import (
    BACKUP,
    CLEARING,
    FIELD,
    IDENTITY,
    LITTER,
    Manifest,
    backup,
    find,
)


def find_own(location: Location) -> Manifest | None:
    """Like `find`, with the guests that are really there. A store not to be changed is refused."""
    manifest = find(location)
    if manifest is None:
        return None
    if reason := objection(location, manifest):
        raise ValueError(reason)
    return replace(manifest, guests=dict(_nodes(location, "", manifest.names)))


def objection(location: Location, manifest: Manifest) -> str | None:
    """Why no run may write to the store, if that is so."""
    spare = backup(location)
    if manifest.intact and manifest.status == CLEARING:
        return None
    same = spare is None or all(spare.attrs.get(k) == manifest.attrs.get(k) for k in IDENTITY)
    if not (manifest.intact and same):
        fault = f"describes another field than {BACKUP}"
        remedy = f"If the values are still dfield's, delete {METADATA} and repair the store"
        return (
            f"the {METADATA} of {location} "
            f"{fault if manifest.intact else 'does not match its checksum'}: it is damaged, or "
            "another program changed it, so dfield leaves the store alone. "
            f"{remedy if spare else 'Restore it'}, or choose another path"
        )
    # A run writes the backup before anything else of the field, so it is looked for last.
    if spare is None and _begun(location) and not location.exists(BACKUP):
        return (
            f"{location} has no {BACKUP}, so it is taken for a dataset saved from a dfield store, "
            "whose values may have been changed. dfield leaves it alone; choose another path, "
            f"or, if only that file was lost, copy {METADATA} to {BACKUP}"
        )
    return None


def _begun(location: Location) -> bool:
    return any(not LITTER.search(name) for name in location.children(FIELD))


def _nodes(location: Location, group: str, ours: Collection[str]) -> Iterator[tuple[str, Any]]:
    """The path and metadata of each array and group below `group`, consolidated or not."""
    for name in sorted(location.children(group)):
        if name in ours or name == METADATA or LITTER.search(name):
            continue
        path = f"{group}/{name}".lstrip("/")
        data = location.get(f"{path}/{METADATA}")
        try:
            document = None if data is None else json.loads(data.tobytes())
        except ValueError:
            continue
        if isinstance(document, dict) and document.get("node_type") in ("array", "group"):
            yield path, document
            if document["node_type"] == "group":
                yield from _nodes(location, path, ())
