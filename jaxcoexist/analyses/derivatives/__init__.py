"""How rates change with parameters, and the searches that follow them."""
