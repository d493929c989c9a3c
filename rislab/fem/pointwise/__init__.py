"""What is computed node by node, in C: projections onto stable sets, and histories."""
