"""The built-in problems. Each module is a problem file, such as `rislab run FILE.py` takes."""

NAMES = (
    "scalar",
    "double-well",
    "damage-bar",
    "notched-tension",
    "notched-shear",
    "l-panel",
    "twisting-crack",
    "perforated-plate",
)
