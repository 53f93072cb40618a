"""Point sets in the unit cube, each with the model of its error."""
