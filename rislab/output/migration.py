"""The stepper's record in a checkpoint of any format."""

from typing import Any

from rislab.stepping.course import Course, Cycling, Lap, Phase


def course_of(manifest: dict[str, Any]) -> Course:
    """Raises `KeyError`, `TypeError` or `ValueError` if it is damaged."""
    stored = manifest["stepper"]
    numbers = stored if manifest["format_version"] >= 4 else _before_format_4(stored, manifest)
    # JSON has no NaN, which a probe may be, so it is stored as text.
    ranges = {name: list(map(float, numbers.get(name, ()))) for name in ("lows", "highs")}
    cycling = numbers.get("cycling", {})  # since format 8
    laps = {name: Lap(**cycling.get(name, {})) for name in ("lap", "last")}
    typed = {"phase": Phase(numbers["phase"]), "cycling": Cycling(**cycling | laps)}
    return Course(**numbers | ranges | typed)


def _before_format_4(old: dict[str, Any], manifest: dict[str, Any]) -> dict[str, Any]:
    """Those formats held the private fields of several classes. Only some are still needed."""
    extent, on_sphere = old["increment"]
    numbers = {
        "extent": extent,
        "on_sphere": on_sphere,
        **old["regimes"],
        **old.get("refinement", {}),
    }
    numbers["size_before_jump"] = old.get("size_before_jump", 0.0)
    if rejected := manifest["counters"].get("rejected_steps"):
        numbers["rejections"] = {"unknown": rejected}
    if memory := old.get("adaptive"):
        scales = old["extent"]
        numbers |= {name: memory[name] for name in ("radius", "speed", "on_saddle")}
        numbers |= {name: scales[name] for name in ("lows", "highs")}
        numbers |= {"longest": scales["duration"], "state_range": scales["state"]}
        numbers["size"] = memory["duration"]
    else:
        memory, settings = old["scheme"], manifest["settings"]
        numbers |= {"size": old["size"], "duration": memory["duration"]}
        if settings["scheme"] == "implicit" and settings["tol"]:  # format 1 had one size in s
            numbers |= {"size": old["size"] * memory["time_rate"], "radius": old["size"]}
    return numbers | {"phase": Phase.JUMP if memory["unstable"] else Phase.ADVANCE}
