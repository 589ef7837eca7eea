"""Artefacts of a BOLD series. Internal."""
