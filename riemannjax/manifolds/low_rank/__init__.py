"""Matrices and tensors of fixed rank."""
