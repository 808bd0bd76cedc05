"""Spheres, and manifolds built from them."""
