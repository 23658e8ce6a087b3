"""Task formats: Harbor's, BenchFlow's, and those that plug-ins add."""
