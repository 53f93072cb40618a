"""From draws to an Estimate."""
