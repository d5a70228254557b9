__version__ = "0.2.0"


def is_first_release(version: object) -> bool:
    """Whether a store's `dfield_version` is that of dfield 0.1."""
    return str(version).startswith("0.1.")
