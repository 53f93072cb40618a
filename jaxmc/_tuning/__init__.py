"""`tune`: gradient descent on the variance."""
