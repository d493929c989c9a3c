"""Contact with rigid obstacles. At a node near one, the unknowns are its gap and its slip."""
