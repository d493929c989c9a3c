"""The pictures of a results folder, and its lock."""

CHARTS = (
    *("time", "step_sizes", "residuals", "energy"),
    *("probes", "force_displacement", "resolved_cycles"),
)
FINAL_FIELD, ANIMATION = "field.png", "field.gif"
LOCK = ".lock"
