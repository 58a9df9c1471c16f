"""Finding the pieces of a new version in an old copy, at any offset, and fetching the rest."""
