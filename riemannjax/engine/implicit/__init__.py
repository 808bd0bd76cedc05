"""Derivatives of a solve's answer."""
