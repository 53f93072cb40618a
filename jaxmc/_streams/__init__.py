"""From a key to independent uniform numbers, with a named stream for each use."""
