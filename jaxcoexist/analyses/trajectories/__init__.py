"""The resident community itself."""
