"""A block of increments in, a block of the field out. Nothing here knows Dask or xarray."""
