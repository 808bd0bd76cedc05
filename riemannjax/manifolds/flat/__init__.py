"""Linear and affine spaces."""
