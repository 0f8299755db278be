"""Trajectories and their averages, for any model. Nothing here names a model or knows of labels."""
