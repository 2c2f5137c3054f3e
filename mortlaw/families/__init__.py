"""The kinds of model. Each folder answers the `Family` protocol in its `family.py`."""

from mortlaw.data.cells import Cells
from mortlaw.estimation import Family, Known, Options, Setup, build
from mortlaw.families.law.family import LawFamily
from mortlaw.families.lilee.family import LiLeeFamily
from mortlaw.families.linearlink.family import LinearLinkFamily
from mortlaw.families.smooth.family import SmoothFamily
from mortlaw.families.surface.family import SurfaceFamily
from mortlaw.formula import spec
from mortlaw.formula.presets import parse

#: The families that a formula names by their own word.
NAMED: dict[str, type[Family]] = {"linearlink": LinearLinkFamily, "lilee": LiLeeFamily}


def prepare(text: str, source: Cells, options: Options, known: Known | None = None) -> Setup:
    """Choose a formula's family, and compile it for some cells."""
    formula = parse(text)
    name = formula.model.name if isinstance(formula.model, spec.Named) else formula.preset
    usual = SurfaceFamily if isinstance(formula.model, spec.Predictor) else LawFamily
    if formula.has_smooths and isinstance(formula.model, spec.Predictor):
        return build(SmoothFamily, formula, source, options, known)
    return build(NAMED.get(name, usual), formula, source, options, known)
