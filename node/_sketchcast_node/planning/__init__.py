"""One node's share of the distributed planner."""
