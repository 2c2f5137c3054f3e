"""Publishers with a fixed layout. Each module recognises its files, and sets their controls."""

from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid
from mortlaw.readers.publishers import cmi, eurostat, hmd, ons, who, wonder, wpp


def layout_of(grid: Grid) -> Layout:
    """Ask each publisher in turn."""
    layouts = (module.recognise(grid) for module in (eurostat, wonder, who, wpp, ons, hmd, cmi))
    return next(filter(None, layouts), Layout())
