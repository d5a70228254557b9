"""How runs share a store without a lock, which a crash would leave behind.

A run may write as long as the manifest has the checksum that it began with. Runs that agree in it
write the same objects, each in one atomic step. A run that replaces or extends the store changes
it, and so stops all earlier runs at their next write.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

from dfield._storage.codec import Bytes
from dfield._storage.location import Location
from dfield._storage.manifest import COMPLETE, UNFINISHED, Manifest, backup, find
from dfield._storage.preflight import check_version
from dfield._version import __version__

#: It fails the checksum of a chunk and of a shard's index, and is no JSON.
_WITHDRAWN = b"withdrawn"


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
            self._withdraw(key)
            raise self._superseded()

    def backed_up(self, manifest: Manifest) -> bool:
        spare = backup(self.location, manifest.names[0])
        return spare is not None and spare.checksum == self.checksum

    def back_up(self) -> None:
        """Unlike `put` it never withdraws the object, without which the store is not dfield's."""
        own = self.manifest()
        self.location.put(own.backup_key, own.as_backup().serialized())
        manifest = find(self.location)
        if manifest is not None and manifest.checksum != self.checksum:
            if manifest.arrays:  # else the new owner has yet to write its own
                self.location.put(manifest.backup_key, manifest.as_backup().serialized())
            raise self._superseded()

    def delete_array(self, name: str) -> None:
        """What a listing shows after a try may be a new owner's, so each try checks the claim."""
        self.manifest()
        self.location.delete_below(name, self._check_deleting)
        self._check_deleting()

    def _check_deleting(self) -> None:
        if self._lost():
            self._unmark()
            raise self._superseded()

    def _withdraw(self, key: str) -> None:
        """The store changed hands during the write, so the object does not belong there."""
        # Its new owner may finish at any moment: hence before and after.
        with contextlib.suppress(OSError):  # the object must go in any case
            self._unmark()
        try:
            self.location.delete(key)
        except OSError as error:
            # Left as it is, it would pass for part of the new field.
            self.location.put(key, _WITHDRAWN)
            raise OSError(
                f"{self._superseded()}. Its last write could not be deleted and is now marked as "
                f"damaged; run `dfield verify --repair` on the store ({error})"
            ) from None
        finally:
            self._unmark()

    def _lost(self) -> bool:
        manifest = find(self.location)
        return manifest is not None and manifest.checksum != self.checksum

    def _unmark(self) -> None:
        if (manifest := self._marked()) is not None:
            try:
                replace(manifest, status=UNFINISHED).save(self.location)
            except OSError:
                # Many workers may be at it, and Google takes one write a second to an object.
                if self._marked() is not None:
                    raise

    def _marked(self) -> Manifest | None:
        manifest = find(self.location)
        return manifest if manifest is not None and manifest.status == COMPLETE else None

    def _superseded(self) -> RuntimeError:
        return RuntimeError(
            f"another run has replaced or extended {self.location}, so this one stops"
        )
