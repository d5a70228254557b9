"""The multiscale method: fine cells near the output point, and coarse ones far from it."""
