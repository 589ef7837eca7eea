"""The engine of `fit`: noise, outliers, rank and sweeps. Internal."""
