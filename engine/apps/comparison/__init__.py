"""The race of the solvers, its rivals and its page. Internal."""
