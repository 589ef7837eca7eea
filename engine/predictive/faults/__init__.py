"""Spikes, offsets, drifts and stuck readings, from runs of residuals."""
