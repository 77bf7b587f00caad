"""Kernels for inference: the posterior density with its gradient, and the No-U-Turn sampler."""
