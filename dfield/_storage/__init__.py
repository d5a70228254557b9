"""The Zarr store: its layout, writing and resuming, verifying, reading."""

from dfield._storage.reading import open_field
from dfield._storage.verification import Verification, verify
from dfield._storage.writing import write

__all__ = ["Verification", "open_field", "verify", "write"]
