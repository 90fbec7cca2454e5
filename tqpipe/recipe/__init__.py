"""Recipes: stages in order, run from Python or from TOML."""
