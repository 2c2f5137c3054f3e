"""The national life tables of the UK's Office for National Statistics.

There is a sheet for each period of three years, with the male and the female table side by side.
"""

from mortlaw.readers.grids import SheetGrid
from mortlaw.readers.publishers.layout import PublisherLayout

#: The number of rows that are searched for the header.
_SEARCHED_ROWS = 12
#: The life table functions, in the order of their columns.
_FUNCTIONS = ["mx", "qx", "lx", "dx", "ex"]
#: The header: the male table, an empty column and the female table.
_HEADER = ["age", *_FUNCTIONS, "", "age", *_FUNCTIONS]
#: The column at which the female table starts.
_FEMALE_COLUMN = 7
#: The number of rows in a table, for ages 0 to 100.
_AGE_COUNT = 101


def recognise(grid: SheetGrid) -> PublisherLayout | None:
    """Return the layout of a sheet with the header, the sexes above it and equal ages; or None."""
    for row in range(1, min(len(grid.cells), _SEARCHED_ROWS)):
        if grid.texts(row)[: len(_HEADER)] != _HEADER:
            continue
        labels = grid.texts(row - 1)
        body = grid.cells[row + 1 : row + 1 + _AGE_COUNT]
        has_sexes = labels[0].endswith("Males") and labels[_FEMALE_COLUMN].endswith("Females")
        if has_sexes and all(body[:, 0] == body[:, _FEMALE_COLUMN]):
            male_names = [f"{function} male" for function in _FUNCTIONS]
            female_names = [f"{function} female" for function in _FUNCTIONS]
            controls = {"header": row + 1, "names": ["age", *male_names, None, None, *female_names]}
            return PublisherLayout(publisher="Office for National Statistics", controls=controls)
    return None
