"""The calls that choose and tune their own method."""
