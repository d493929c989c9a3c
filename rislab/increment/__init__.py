"""One constrained minimisation."""
