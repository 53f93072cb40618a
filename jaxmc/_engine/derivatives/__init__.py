"""The derivative of an estimate, and the checks that it is right."""
