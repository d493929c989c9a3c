"""Small random problems, each compared with a reference that shares no code with rislab.

| File | Job |
|---|---|
| `draws` | A problem as plain data, from a random generator |
| `models` | Its energy, thresholds and probes in NumPy |
| `reference` | The exact curve of a model: a return map, and a viscous flow where it jumps |
| `conditioning` | Whether that curve is robust enough to judge a solver by |
| `statements` | The same problem for rislab, in the drawn units |
| `comparison` | The faults of a solution, in sentences |
| `families` | The table of families, and the way from a seed to its faults |
| `specimens` | Apart from these: bodies on a coarse mesh, and on the uniformly fine one |

A new family is a function in each of `draws`, `models` and `statements`, and a row in `families`.
Only `statements`, `families` and `specimens` may import rislab.
"""
