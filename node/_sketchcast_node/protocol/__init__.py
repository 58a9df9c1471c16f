"""What daemons say to each other: messages, manifests and REST bodies."""
