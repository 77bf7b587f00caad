"""A model as one program, from its unknowns to its observations, which can be differentiated."""
