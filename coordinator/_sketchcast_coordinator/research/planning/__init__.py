"""Planning without daemons: the nodes' planners in one process, and the exact method."""
