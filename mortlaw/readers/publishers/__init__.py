"""Publishers with a fixed layout. Each module recognises its files, and sets their controls."""

from mortlaw.readers.grids import Grid
from mortlaw.readers.publishers import eurostat, hmd, ons, who, wonder, wpp
from mortlaw.readers.publishers.layout import Layout

__all__ = ["Layout", "layout_of"]


def layout_of(grid: Grid) -> Layout:
    """Ask each publisher in turn."""
    publishers = (eurostat, wonder, who, wpp, ons, hmd) if len(grid.cells) else ()
    return next(filter(None, (publisher.recognise(grid) for publisher in publishers)), Layout())
