"""The `dfield` command."""
