"""Arithmetic that keeps its accuracy where plain floats lose it. Nothing here knows about species."""
