"""Sampler backends, one to a file."""
