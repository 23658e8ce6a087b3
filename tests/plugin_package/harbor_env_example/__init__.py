"""Plug-ins that use only what harbor-env makes public."""
