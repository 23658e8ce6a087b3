"""All that comes before the agent: validation, images, the sandbox and each step's files."""
