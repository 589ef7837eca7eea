"""The predictive model. Its one operation gives each entry's law, given the other entries that are kept.

Fills, intervals, outliers, events, blame and alarms are all read from that law. docs/method.md has the equations.
Arrays are samples × features, except in `field/`, which adds the order of the rows.
"""
