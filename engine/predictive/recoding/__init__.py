"""Columns that the model takes in another form: an angle as its cosine and sine, and a meter as its steps."""
