"""Jobs on a Dask cluster. Internal."""
