"""Manifolds given by their equations."""
