"""Topology files: their model, reading, checks and import."""
