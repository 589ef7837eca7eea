"""Video, fMRI and tables, each from the user's file to files of the same kind. Internal."""
