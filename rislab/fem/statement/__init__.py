"""The user's statement of a problem, checked and compiled."""
