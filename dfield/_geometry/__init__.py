"""Axes, domains and cells."""
