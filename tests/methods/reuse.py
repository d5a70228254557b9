"""Planning is most of what a small simulation costs, and chunks and halos have no part in it."""

from unittest import mock


def approximated_as(sim):
    """A context in which a new simulation of the same model takes this one's weights."""
    return mock.patch("dfield._planning.approximate", return_value=sim._approximation)
