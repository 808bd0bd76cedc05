"""Accelerated and perturbed methods for non-convex costs, which use gradients alone."""
