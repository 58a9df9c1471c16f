"""The programs that run in containers."""
