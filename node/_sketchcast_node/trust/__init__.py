"""Who is who in a fleet: keys, certificates, invites and signed versions."""
