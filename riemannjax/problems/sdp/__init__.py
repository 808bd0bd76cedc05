"""Semidefinite programs in Burer and Monteiro's factored form."""
