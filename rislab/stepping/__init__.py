"""The curve: how steps are proposed, measured and sized."""
