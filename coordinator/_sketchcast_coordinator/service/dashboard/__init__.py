"""The page at the coordinator's root, and the private routes that feed it."""
