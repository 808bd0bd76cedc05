"""Frames of vectors, and the subspaces that they span."""
