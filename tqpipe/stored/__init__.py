"""The evidence from stored draws and densities, with no likelihood calls."""

from tqpipe.stored.recipe import evidence_from_chains

__all__ = ["evidence_from_chains"]
