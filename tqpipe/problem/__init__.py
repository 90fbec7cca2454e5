"""What is integrated: the likelihood, the prior, and the coordinates they are worked in."""
