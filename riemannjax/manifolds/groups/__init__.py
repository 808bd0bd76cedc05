"""Rotations, rigid motions, and manifolds built from them."""
