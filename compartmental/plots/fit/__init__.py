"""The figures of a fit: the data against the model, and the uncertainty of the unknowns."""
