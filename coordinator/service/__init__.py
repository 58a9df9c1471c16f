"""The coordinator daemon: it seeds the nodes, hands frames to the source and shows status."""
