"""Consistent snapshots of what a publisher sends, and watching it for changes."""
