"""Forests of containers over unit cubes: growing, refining and integrating them."""
