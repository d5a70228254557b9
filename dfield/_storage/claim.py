"""How runs share a store without a lock, which a crash would leave behind.

A run may write as long as the manifest has the checksum that it began with. Runs that agree in it
write the same objects, each in one atomic step. A run that replaces or extends the store changes
it, and so stops all earlier runs at their next write.
"""

from dataclasses import dataclass, replace
from typing import Any

from dfield._storage.codec import Bytes
from dfield._storage.location import Location
from dfield._storage.manifest import BACKUP, COMPLETE, UNFINISHED, Manifest, backup, find
from dfield._storage.preflight import check_version
from dfield._version import __version__


@dataclass(frozen=True)
class Claim:
    """The right to write to a store while its manifest has this checksum."""

    location: Location
    checksum: str
    #: That of the client, for the sake of workers that join after the cluster was checked.
    version: str = __version__

    def manifest(self) -> Manifest:
        """The store's manifest as it is now, provided that the claim still holds."""
        check_version("a worker", __version__, self.version)
        manifest = find(self.location)
        if manifest is None:
            raise FileNotFoundError(
                f"there is no store at {self.location} any more, or a worker does not see it"
            )
        if manifest.checksum != self.checksum:
            raise self._superseded()
        return manifest

    def update(self, **changes: Any) -> None:
        replace(self.manifest(), **changes).save(self.location)

    def put(self, key: str, data: Bytes | bytes) -> None:
        self.manifest()
        self.location.put(key, data)
        if self._lost():
            # The store changed hands during the write, so the object does not belong there. Its
            # new owner may finish at any moment: hence before and after.
            self._unmark()
            self.location.delete(key)
            self._unmark()
            raise self._superseded()

    def backed_up(self) -> bool:
        spare = backup(self.location)
        return spare is not None and spare.checksum == self.checksum

    def back_up(self) -> None:
        """Unlike `put` it never withdraws the object, without which the store is not dfield's."""
        self.location.put(BACKUP, self.manifest().as_backup().serialized())
        manifest = find(self.location)
        if manifest is not None and manifest.checksum != self.checksum:
            if manifest.arrays:  # else the new owner has yet to write its own
                self.location.put(BACKUP, manifest.as_backup().serialized())
            raise self._superseded()

    def delete_array(self, name: str) -> None:
        self.manifest()
        self.location.delete_below(name)
        if self._lost():
            self._unmark()
            raise self._superseded()

    def _lost(self) -> bool:
        manifest = find(self.location)
        return manifest is not None and manifest.checksum != self.checksum

    def _unmark(self) -> None:
        manifest = find(self.location)
        if manifest is not None and manifest.status == COMPLETE:
            replace(manifest, status=UNFINISHED).save(self.location)

    def _superseded(self) -> RuntimeError:
        return RuntimeError(
            f"another run has replaced or extended {self.location}, so this one stops"
        )
