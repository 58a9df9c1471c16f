"""Folders as versions: their listing, and the dialogue that brings one up to date."""
