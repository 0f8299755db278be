"""Map an analysis over a grid: axes, tiles, progress, stores and clusters."""
