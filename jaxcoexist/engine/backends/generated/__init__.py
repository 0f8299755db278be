"""The generated back end: a process as a graph of scalars, which LLVM compiles for a CPU or an NVIDIA card.

``program`` holds the graph and its loops, ``placement`` decides where each node is computed, and ``printer`` and
``functions`` write it out. ``cpu`` runs the result in vector lanes, and ``gpu`` in threads.
"""
