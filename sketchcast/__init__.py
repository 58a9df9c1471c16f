"""Keep a large, changing file current on many machines."""
