"""Arrays with positive entries."""
