"""Outlying cells and gaps of a table. Internal."""
