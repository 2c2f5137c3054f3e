"""The kinds of model. Each folder answers the `Specification` protocol in its `model.py`."""

from mortlaw.data.cells import Cells
from mortlaw.estimation.problem import ModelCache, Problem, build
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.formula.presets import parse
from mortlaw.models.law.model import LawModel
from mortlaw.models.lilee import LiLeeModel
from mortlaw.models.linearlink.model import LinearLinkModel
from mortlaw.models.predictor.model import PredictorModel
from mortlaw.models.smooth.family import SmoothModel

#: The families that a formula names by their own word.
NAMED: dict[str, type[Specification]] = {"linearlink": LinearLinkModel, "lilee": LiLeeModel}


def prepare(text: str, source: Cells, options: Options, known: ModelCache | None = None) -> Problem:
    """Choose a formula's family, and compile it for some cells."""
    formula = parse(text)
    name = formula.model.name if isinstance(formula.model, spec.Named) else formula.preset
    usual = PredictorModel if isinstance(formula.model, spec.Predictor) else LawModel
    if formula.has_smooths and isinstance(formula.model, spec.Predictor):
        return build(SmoothModel, formula, source, options, known)
    return build(NAMED.get(name, usual), formula, source, options, known)
