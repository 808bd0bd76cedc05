"""Sums of squares: residuals, their Jacobians, and dense or sparse Gauss–Newton models."""
