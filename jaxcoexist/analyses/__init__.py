"""The analyses. Each is a kernel for the engine and a description for the grid machinery."""
