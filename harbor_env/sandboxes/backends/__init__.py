"""The backends that come with harbor-env: Docker, local, and either of those on a Ray cluster."""
