"""The stages of a recipe, one to a file."""
