"""Pictures of stores. Only this package and the figure of a check need Matplotlib."""
