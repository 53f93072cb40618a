"""From points to draws, and the densities of those draws."""
