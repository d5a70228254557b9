"""A field's values against the law that its model gives them."""

from dfield._check.checking import check
from dfield._check.report import Report

__all__ = ["Report", "check"]
