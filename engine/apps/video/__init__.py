"""Background subtraction. Internal."""
