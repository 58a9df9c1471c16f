"""A reader for each way to write a network down. Each turns text into a `Graph`."""
