"""Populations of whole individuals: whether they get in, and how long they last."""
