"""Topologies, seeding, the local cluster and the command line. Private, like node/."""
