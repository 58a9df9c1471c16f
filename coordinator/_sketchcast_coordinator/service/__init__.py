"""The coordinator daemon: it configures the nodes, passes uploads on, and gathers status."""
