"""What can stand in for a law: a box to integrate over, and an unnormalised density."""
