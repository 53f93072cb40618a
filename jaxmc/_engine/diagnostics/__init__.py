"""The checks behind an estimate's flags."""
