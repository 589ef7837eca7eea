"""The public functions, estimators and handles. They check arguments and hand over."""
