"""The second stage of a fit: a Gaussian Markov random field that predicts each entry from its row and its neighbours.

docs/method.md gives the equations. Here X is always as it was solved, with its longer side as the rows.
"""
