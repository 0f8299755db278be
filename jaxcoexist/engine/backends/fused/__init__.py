"""A kernel's whole time loop as one GPU launch.

The kernel is traced as usual, for one row and a few columns. That trace is then replayed inside a Pallas kernel,
one number at a time, and each GPU thread (a lane) runs it for cells of its own. So nothing here knows of models,
steppers or estimates.
"""
