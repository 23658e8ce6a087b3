"""Rewriting a task from the split layout as a task.md package, and back."""
