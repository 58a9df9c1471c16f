"""A fleet: the cluster that `serve` runs, whose nodes join by invite and need no topology file."""
