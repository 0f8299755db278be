"""One module a published figure. python -m sweeps lists them."""
