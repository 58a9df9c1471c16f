"""A node's data folder."""
