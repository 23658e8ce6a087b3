"""Many trials: planning them, running them, and storing the results in Harbor's layout."""
