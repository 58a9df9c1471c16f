"""For the paper: its experiments and lemmas, and the one-process and exact planners."""
