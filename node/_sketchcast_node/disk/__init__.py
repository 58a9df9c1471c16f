"""Reading, staging and locking files: what the store, patches and publishers all need."""
