"""The paper's experiments, and one on real daemons that a simulation could not do."""
