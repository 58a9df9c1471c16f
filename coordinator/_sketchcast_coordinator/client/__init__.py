"""Talking to a daemon from the command line. It imports little, so that it starts fast."""
