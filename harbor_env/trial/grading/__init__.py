"""All that comes after the agent: artifacts, the guard, the tests, and controls."""
