"""Each parameter's value in every cell and year."""
