"""Our own Zarr stores of results and fits."""
