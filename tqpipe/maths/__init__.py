"""The numerical methods: plain functions on arrays."""
