"""The order of the rows and the columns: a Gaussian Markov random field adds its neighbours to each entry's law.

Here X is as it was solved, with its longer side as the rows, unless a model of its samples has replaced L.
"""
