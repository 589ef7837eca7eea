"""The convex problem's solvers, which see a fixed λ, and the pieces around them. Internal.

`course.py` puts them together and names them. A new solver is a function that yields a `base.Step` an iteration.
"""
