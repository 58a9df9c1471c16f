"""Public network formats, turned into topologies."""
