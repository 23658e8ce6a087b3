"""Harbor's environment providers as sandboxes: `sandbox="harbor:NAME"`."""
