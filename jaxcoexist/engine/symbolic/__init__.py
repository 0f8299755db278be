"""What can be learnt from a model's equations before they are run."""
