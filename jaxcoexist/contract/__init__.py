"""The model contract: what a model declares, how its parameters are named, and its flat form."""
