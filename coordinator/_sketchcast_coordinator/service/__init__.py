"""What the coordinator daemon does: seed the nodes, hand on frames, and gather status."""
