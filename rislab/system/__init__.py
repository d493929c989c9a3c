"""What a rate-independent system is, as the solver sees it."""
