"""Numerical integration that knows no kernel."""
