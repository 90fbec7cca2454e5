"""Stored stage results, and the fingerprints that say when they still hold."""
