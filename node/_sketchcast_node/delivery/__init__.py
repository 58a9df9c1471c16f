"""One node's state machine for versions and needs. It touches no socket, disk or clock."""
