"""Judging new samples by a history: a normal law of a sample, learnt robustly, and a limit on the distance under it.

docs/monitoring.md gives the method. Arrays here are samples × features.
"""
