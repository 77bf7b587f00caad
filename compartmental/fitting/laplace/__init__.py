"""The Laplace approximation: a method of inference, and the starting point of NUTS."""
