"""Offline updates: the patch format, and writing and applying a patch."""
