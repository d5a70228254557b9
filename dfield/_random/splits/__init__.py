"""The law of two halves of a cell, given their sum. Seeds are kept for good: no bit may change."""
