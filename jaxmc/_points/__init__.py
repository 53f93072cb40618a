"""From a key to points in the unit cube."""
