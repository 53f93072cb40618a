"""Other libraries' distributions."""
