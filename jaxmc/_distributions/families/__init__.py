"""The named families, one in each file."""
