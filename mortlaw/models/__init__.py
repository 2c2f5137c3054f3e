"""The kinds of model, each of which implements `Specification`, and the choice between them."""

from dataclasses import replace

from mortlaw.data.cells import Cells
from mortlaw.estimation.problem import ModelCache, Problem, build
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.formula.presets import parse
from mortlaw.formula.translations import check_left_side
from mortlaw.laws.registry import LAWS
from mortlaw.models.law.model import LawModel
from mortlaw.models.lilee import LiLeeModel
from mortlaw.models.linearlink import LinearLinkModel
from mortlaw.models.predictor.model import PredictorModel

#: The models that have a class of their own, under the word that names them in a formula.
NAMED: dict[str, type[Specification]] = {"linearlink": LinearLinkModel, "lilee": LiLeeModel}


def prepare(text: str, source: Cells, options: Options, known: ModelCache | None = None) -> Problem:
    """Parse a formula, choose its kind of model, and compile it for some cells."""
    formula = parse(text)
    name = formula.model.name if isinstance(formula.model, spec.NamedModel) else formula.preset
    if isinstance(formula.model, spec.NamedModel) and name not in LAWS:
        check_left_side(text, is_unknown_law=True)
    general = PredictorModel if isinstance(formula.model, spec.Predictor) else LawModel
    if options.standard:
        standard, notes = options.standard.matched_to(source)
        source, options = source.with_notes(*notes), replace(options, standard=standard)
    return build(NAMED.get(name, general), formula, source, options, known)
