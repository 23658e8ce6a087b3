"""Compares our rewards with real Harbor's. Run it with scripts/compare-with-harbor."""
