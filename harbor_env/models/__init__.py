"""Who answers the gateway: an OpenAI-compatible endpoint, or the caller's own client."""
