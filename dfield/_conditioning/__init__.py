"""Observations → a changed Λ."""
