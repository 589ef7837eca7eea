"""Arithmetic on one shard of rows, on a CPU or a GPU. Nothing here communicates. Internal."""
