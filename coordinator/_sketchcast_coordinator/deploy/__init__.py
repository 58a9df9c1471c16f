"""Deployment files for any topology, and what runs inside the containers that they describe."""
