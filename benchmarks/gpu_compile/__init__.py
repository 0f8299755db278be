"""Compile the kernels for GPUs that this machine need not have, and count what they would do."""
