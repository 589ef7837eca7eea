"""A study: a plan of runs, their launches, their records and their figures. Internal."""
