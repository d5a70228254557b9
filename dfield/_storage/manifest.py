"""The store's root zarr.json. It is replaced in one write, so every change of state is atomic."""

import contextlib
import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dfield._graph.job import FIELD, FORMAT_VERSION, REALIZATION
from dfield._storage.array import METADATA, Index, StoredArray
from dfield._storage.location import PROBE, Location

#: A second manifest in the first variable's folder, where xarray neither erases nor copies it and
#: Zarr does not look.
_BACKUP = "dfield.json"
#: A folder with more entries is not searched to its end for a lost manifest's backup.
_MOST_SEARCHED = 1000
STATUS, _RECORD = "dfield_status", "dfield_store"
#: Old arrays are being deleted; chunks are still to be written; all chunks are there.
CLEARING, UNFINISHED, COMPLETE = STATES = "clearing", "unfinished", "complete"

#: What a killed run can leave behind: Zarr's temporary files, and probes.
LITTER = re.compile(rf"(^|/)({re.escape(PROBE)}[^/]*|[^/]*\.[0-9a-f]{{32}}\.partial)$")
#: The attribute that says what a field is conditioned on, and the group that holds that.
GIVEN = "given"
GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}
#: The attributes that fix the values of any field.
IDENTITY = ("model", "method", "cell", "seed", "fingerprint")
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, RecursionError)


@dataclass(frozen=True)
class Manifest:
    """What a store holds and how far it has got."""

    attrs: Mapping[str, Any]
    realizations: range | None
    #: The arrays that dfield wrote, variables first. While clearing there are only `names`.
    arrays: tuple[StoredArray, ...]
    names: tuple[str, ...]
    status: str = UNFINISHED
    #: An object of the field at or past this index, along any of the dimensions that it names from
    #: the first on, may be short or damaged though it exists.
    recheck_from: Index | None = None
    #: The metadata of arrays that someone else added.
    guests: Mapping[str, Any] = field(default_factory=dict)
    #: Whether the manifest, as it was read, matched its own checksum.
    intact: bool = True
    #: Whether zarr.json has lost the manifest, so that this one comes from the backup.
    recovered: bool = False
    #: The field's shape when it was last complete, or before it was resized.
    earlier_shape: tuple[int, ...] | None = None
    #: The checksum before a resizing, for as long as the backup may still have that.
    resized_from: str | None = None
    #: Dimensions that have grown since their size clipped the chunks or shards that were asked for.
    clipped: tuple[str, ...] = ()
    #: The sizes to which another program has lengthened dimensions of these arrays.
    appended: Mapping[str, int] = field(default_factory=dict)
    #: The number of variables of a whole model. Any other store has just "field".
    variables: int | None = None
    #: The arrays of observations, under names such as "given/rain/value".
    observed: tuple[StoredArray, ...] = ()

    @property
    def field(self) -> StoredArray:
        """The first variable. All have its dimensions, chunks, shards and compression."""
        return self.arrays[0]

    @property
    def fields(self) -> tuple[StoredArray, ...]:
        return self.arrays[: self.variables or 1]

    @property
    def labels(self) -> tuple[StoredArray, ...]:
        return self.arrays[self.variables or 1 :]

    @property
    def groups(self) -> tuple[str, ...]:
        """Those that hold the observations, the outer one first."""
        inner = dict.fromkeys(array.name.rpartition("/")[0] for array in self.observed)
        return (GIVEN, *inner) if inner else ()

    @property
    def folders(self) -> tuple[str, ...]:
        """All at the top of the store that are dfield's."""
        return (*self.names, *self.groups[:1])

    @property
    def identity(self) -> dict[str, Any]:
        """The attributes that fix the field's values. Without observations, "given" is a user's."""
        return {key: self.attrs.get(key) for key in (*IDENTITY, *self.groups[:1])}

    @property
    def backup_key(self) -> str:
        return f"{self.names[0]}/{_BACKUP}"

    @property
    def least_sizes(self) -> dict[str, int]:
        """How far the field may be lowered: only what an unfinished run began can be taken back."""
        if self.earlier_shape is not None:
            return dict(zip(self.field.dims, self.earlier_shape, strict=True))
        return {dim: 1 if dim == REALIZATION else n for dim, n in self.field.sizes.items()}

    @property
    def checksum(self) -> str:
        """Runs that agree in this write the same objects, and so may share a store."""
        arrays = (*self.arrays, *self.observed)
        layouts = [dataclasses.replace(array, attrs={}).document() for array in arrays]
        facts: list[Any] = [[*self.identity.values()], self._numbers(), self.names, layouts]
        facts += [self.variables] if self.variables else []
        facts += [array.name for array in self.observed]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def _numbers(self) -> list[int] | None:
        numbers = self.realizations
        return None if numbers is None else [numbers.start, numbers[-1] + 1, numbers.step]

    def serialized(self) -> bytes:
        corner = self.recheck_from or ()
        # A reader that knows none of these is still right, since it then rechecks every row.
        optional = {
            "recheck_corner": corner if len(corner) > 1 else None,
            "earlier_shape": None if self.status == COMPLETE else self.earlier_shape,
            "resized_from": self.resized_from,
            "clipped": self.clipped,
            "variables": self.variables,
            "observed": [array.name for array in self.observed],
        }
        record = {
            "arrays": self.names,
            "realizations": self._numbers(),
            "recheck_from": 0 if len(corner) > 1 else next(iter(corner), None),
            "checksum": self.checksum,
            **{key: value for key, value in optional.items() if value},
        }
        attrs = {**self.attrs, STATUS: self.status, _RECORD: json.dumps(record)}
        members = {array.name: array.document() for array in (*self.arrays, *self.observed)}
        members |= dict.fromkeys(self.groups, GROUP) | dict(self.guests)
        consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        return as_json({**group, "consolidated_metadata": consolidated})

    def save(self, location: Location) -> None:
        location.put(METADATA, self.serialized())

    def as_backup(self) -> "Manifest":
        """The backup does not follow the run's progress, so it vouches for no object."""
        return dataclasses.replace(
            self,
            status=UNFINISHED,
            recheck_from=(0,),
            guests={},
            earlier_shape=None,
            resized_from=None,
        )


def as_json(document: Any) -> bytes:
    """Not strict, since Zarr lets users put NaN in attributes of their own."""
    return json.dumps(document, indent=1).encode()


def find(location: Location) -> Manifest | None:
    """The store's manifest, or None if nothing at all is there. Anything else is refused."""
    if location.folder is not None and location.folder.is_file():
        raise ValueError(f"{location} is a file, not a dfield store; choose another path")
    data = location.get(METADATA)
    if data is None:
        names = sorted(name for name in location.children() if not LITTER.search(name))
        if not names:
            return None
        data = location.get(METADATA)  # another run may have begun just now
        if data is None:
            return _recovered(location, {}, f"it holds {names[0]!r} but no {METADATA}")
    try:
        document = json.loads(data.tobytes())
        document["attributes"] = dict(document.get("attributes", {}))
    except _MALFORMED:
        return _recovered(location, {}, f"its {METADATA} cannot be read")
    return _parse(location, document) or _recovered(
        location, document, "it was not written by `dfield run` or Simulation.to_zarr"
    )


def backup(location: Location, first: str) -> Manifest | None:
    """The manifest in the `first` variable's backup, or None if that is missing or damaged."""
    data = location.get(f"{first}/{_BACKUP}")
    with contextlib.suppress(*_MALFORMED):
        manifest = None if data is None else _parse(location, json.loads(data.tobytes()))
        if manifest and manifest.intact and manifest.arrays and manifest.names[0] == first:
            return manifest.as_backup()
    return None


def _any_backup(location: Location) -> Manifest | None:
    """Without a manifest, nothing tells which variable is the first."""
    if spare := backup(location, FIELD):
        return spare
    for name in sorted(location.children())[:_MOST_SEARCHED]:
        with contextlib.suppress(OSError, ValueError):  # it may be anything of someone else's
            if name not in (FIELD, METADATA) and (spare := backup(location, name)):
                return spare
    return None


def _recovered(location: Location, root: dict[str, Any], reason: str) -> Manifest:
    """The backup, with what is left of the root: xarray replaces attributes when it appends."""
    spare = _any_backup(location)
    if spare is None:
        raise _foreign(location, reason)
    try:
        members = dict((root.get("consolidated_metadata") or {}).get("metadata", {}))
        # Restoring would undo it if another program had resized or replaced one of the arrays.
        intact = all(
            StoredArray.parse(array.name, members.pop(array.name)) == array
            for array in (*spare.arrays, *spare.observed)
            if array.name in members
        )
        members = {name: node for name, node in members.items() if name not in spare.groups}
    except _MALFORMED:
        members, intact = {}, False
    attrs = root.get("attributes", {})
    return dataclasses.replace(restored(spare, attrs), guests=members, intact=intact)


def restored(spare: Manifest, attrs: Mapping[str, Any]) -> Manifest:
    """A backup in the place of the manifest. For all it tells, the store was complete."""
    attrs = {**attrs, **spare.attrs}
    return dataclasses.replace(spare, attrs=attrs, earlier_shape=spare.field.shape, recovered=True)


def read(location: Location) -> Manifest:
    """The manifest of a store that must exist."""
    manifest = find(location)
    if manifest is None:
        raise FileNotFoundError(f"there is no dfield store at {location}")
    return manifest


def stored_array(location: Location, name: str) -> StoredArray | None:
    """The array as its own zarr.json has it, or None if that is missing or damaged."""
    data = location.get(f"{name}/{METADATA}")
    try:
        return None if data is None else StoredArray.parse(name, json.loads(data.tobytes()))
    except _MALFORMED:
        return None


def _foreign(location: Location, reason: str) -> ValueError:
    return ValueError(
        f"{location} is not a dfield store: {reason}. dfield reads, changes and deletes only "
        "its own stores; choose another path"
    )


def _parse(location: Location, document: dict[str, Any]) -> Manifest | None:
    """None if the attributes are not dfield's."""
    attrs = dict(document["attributes"])
    version = attrs.get("dfield_format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise ValueError(
            f"{location} has store format {version}, and this dfield knows formats up to "
            f"{FORMAT_VERSION}; upgrade dfield"
        )
    if version not in range(1, FORMAT_VERSION + 1) or _RECORD not in attrs:
        return None
    try:
        return _manifest(location, attrs, document.get("consolidated_metadata") or {})
    except _MALFORMED:
        raise _foreign(location, "its metadata are damaged, or another program wrote it") from None


def _manifest(location: Location, attrs: dict[str, Any], consolidated: Any) -> Manifest:
    status, record = attrs.pop(STATUS), json.loads(attrs.pop(_RECORD))
    names, numbers, row = tuple(record["arrays"]), record["realizations"], record["recheck_from"]
    # These names are deleted on overwriting, so none may lead out of the store.
    paths = [path.split("/") for path in record.get("observed", ())]
    words = (*names, *(word for path in paths for word in path))
    if any(not word.strip(". ") or {"/", "\\"} & set(word) for word in words):
        raise ValueError("bad array name")
    if any(len(path) != 3 or path[0] != GIVEN for path in paths):
        raise ValueError("bad array name")
    count = record.get("variables")
    known = names[0] == FIELD if count is None else type(count) is int and 0 < count <= len(names)
    if status not in STATES or not known or not isinstance(row, int | None):
        raise ValueError("bad record")
    members = dict(consolidated.get("metadata", {}))

    def parsed(name: str) -> StoredArray:
        return StoredArray.parse(name, members.pop(name, None) or _own(location, name))

    arrays = [] if status == CLEARING else list(map(parsed, names))
    observed = tuple(parsed("/".join(path)) for path in paths)
    realizations = None if numbers is None else range(*numbers)
    shape = arrays[0].shape if arrays else ()
    corner = tuple(record.get("recheck_corner", () if row is None else (row,)))
    earlier = tuple(shape if status == COMPLETE else record.get("earlier_shape", ()))
    if (
        any(type(number) is not int or number < 0 for number in corner + earlier)
        or len(corner) > len(shape)
        or len(earlier) not in (0, len(shape))
    ):
        raise ValueError("bad record")
    manifest = Manifest(
        attrs,
        realizations,
        tuple(arrays),
        names,
        status,
        recheck_from=corner or None,
        guests=members,
        earlier_shape=earlier or None,
        resized_from=record.get("resized_from"),
        clipped=tuple(record.get("clipped", ())),
        variables=count,
        observed=observed,
    )
    for group in manifest.groups:
        members.pop(group, None)
    return dataclasses.replace(manifest, intact=manifest.checksum == record["checksum"])


def _own(location: Location, name: str) -> Any:
    """Some tools drop the consolidated metadata when they edit attributes."""
    array = stored_array(location, name)
    return array and array.document()
