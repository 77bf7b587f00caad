"""The joint prior of a fit's unknowns, and their transform to unconstrained coordinates."""
