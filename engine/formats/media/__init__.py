"""Video frames and brain series, in and out, for the applications."""
