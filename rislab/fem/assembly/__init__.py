"""From UFL to vectors and matrices."""
