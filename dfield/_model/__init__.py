"""What kernels, measures and domains share: checks, descriptions, cells and grids."""
