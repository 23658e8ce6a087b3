"""A sandbox's connections: listeners on its loopback, and the relay that enforces an allowlist."""
