"""Preloaded by the tests' workers: holds a write, so that a kill comes at a known point."""

import os
import time
from pathlib import Path


def dask_setup(worker):
    from dfield._storage.location import Location

    gate, held, put = Path(f"gate-{os.getpid()}"), Path(f"held-{os.getpid()}"), Location.put

    def gated_put(location, key, data):
        if not (key.startswith("field/c/") and gate.exists()):
            return put(location, key, data)
        if passes := int(gate.read_text()):
            gate.write_text(str(passes - 1))
            return put(location, key, data)
        held.touch()
        try:
            while gate.exists():
                time.sleep(0.01)
            return put(location, key, data)
        finally:
            held.unlink()

    Location.put = gated_put
