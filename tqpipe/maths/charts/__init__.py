"""Charts: invertible maps from the unit cube, and mixtures of them."""
