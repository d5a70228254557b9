"""From a kernel to weights on cells, with their error."""
