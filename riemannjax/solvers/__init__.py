"""The methods, one folder for each family."""
