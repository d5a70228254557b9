"""Chunks and halos on Dask, labels in xarray."""
