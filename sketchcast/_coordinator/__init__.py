"""The module paths by which generated deployment files start their programs."""
