"""What a trial leaves on the host: its result and its logs."""
