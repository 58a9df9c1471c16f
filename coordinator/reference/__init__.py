"""The paper's constructions as it states them: slow, small and used by no daemon."""
