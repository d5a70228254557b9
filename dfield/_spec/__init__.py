"""Specs: a simulation as TOML, read from a file or given back by a store."""

from dfield._spec.load import load_spec
from dfield._spec.stored import stored_simulation, stored_spec

__all__ = ["load_spec", "stored_simulation", "stored_spec"]
