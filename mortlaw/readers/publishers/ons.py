"""The national life tables of the UK's Office for National Statistics.

A sheet for each period of three years has the males' table and the females' side by side.
"""

from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid

_FUNCTIONS = ["mx", "qx", "lx", "dx", "ex"]
_NAMES = ["age", *_FUNCTIONS, "", "age", *_FUNCTIONS]


def recognise(grid: Grid) -> Layout | None:
    """Go by the row of names, the sexes over it, and ages that are the same on both sides."""
    for row in range(1, min(len(grid.cells), 12)):
        if grid.texts(row)[: len(_NAMES)] != _NAMES:
            continue
        over, body = grid.texts(row - 1), grid.cells[row + 1 : row + 102]
        if (
            over[0].endswith("Males")
            and over[7].endswith("Females")
            and all(body[:, 0] == body[:, 7])
        ):
            males, females = ([f"{x} {sex}" for x in _FUNCTIONS] for sex in ("male", "female"))
            controls = {"header": row + 1, "names": ["age", *males, None, None, *females]}
            return Layout("Office for National Statistics", controls)
    return None
