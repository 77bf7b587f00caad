"""Kernels that run the phases of a model forwards, and then backwards for the gradient."""
