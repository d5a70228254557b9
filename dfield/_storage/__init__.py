"""The Zarr store: layout, writing, resuming and verifying."""
