"""docker-compose.yaml sidecars. Compose itself reads the file and starts the services; we validate it in between."""
