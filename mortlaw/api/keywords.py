"""The keywords of `fit`, sorted by the step that takes them, for whatever fits many models."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

from mortlaw._typing import Data, Params
from mortlaw.data.cells import Cells
from mortlaw.data.selection import select_cells, with_weights
from mortlaw.design.binding import check_levels
from mortlaw.errors import MortlawError, check_choice, check_count
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.specification import Options
from mortlaw.estimation.statsmodels_optimisers import OPTIMISERS
from mortlaw.formula.presets import parse
from mortlaw.readers import as_frame
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.schedule import check_omega

_STEPS = {
    "reading": ("columns", "per"),
    "selection": ("ages", "years", "weights", "exposure_type"),
    "model": ("loss", "clip", "omega", "tail", "standard"),
    "search": ("start_params", "method", "maxiter"),
    "errors": ("cov_type", "cov_kwds", "scale"),
}


@dataclass(frozen=True)
class Keywords:
    """Checked keywords; `reading` is for `as_frame`, and `selection` for `select_cells`."""

    reading: dict[str, Any]
    selection: dict[str, Any]
    options: Options
    cov_options: CovarianceOptions
    optimiser: str | None = None
    start_params: Params | None = None
    maxiter: int = MAXITER

    @classmethod
    def of(cls, **given: Any) -> "Keywords":
        """Refuse an unknown keyword, and sort the others."""
        for name in given.keys() - {"disp", "full_output"}:
            if name in ("sex", "where"):
                raise MortlawError(
                    f"There is no keyword {name!r}. Select rows with data.query(...)."
                )
            check_choice("keyword", name, chain(*_STEPS.values()))
        reading, selection, model, search, errors = (
            {name: given[name] for name in names if name in given} for names in _STEPS.values()
        )
        check_choice(
            "method", method := search.pop("method", "joint"), ("joint", "two-stage", *OPTIMISERS)
        )
        check_count("maxiter", search.get("maxiter", MAXITER))
        check_choice("loss", model.get("loss") or "log", LOSSES)
        check_choice("tail", model.get("tail") or "law", ("kannisto", "law"))
        if (omega := model.pop("omega", None)) is not None:
            check_omega(omega)
        if model.get("standard") is not None:
            model["standard"] = Standard.of(model["standard"])
        if isinstance(groups := (errors.get("cov_kwds") or {}).get("groups"), str):
            model["by"] = (groups,)
        options = Options(**model, omega=omega or 0, two_stage=method == "two-stage")
        if (
            how := CovarianceOptions.from_keywords(**errors)
        ).cov_type != "nonrobust" and options.two_stage:
            raise MortlawError(
                "A two-stage fit has no standard errors, so it takes no cov_type=. Use bootstrap()."
            )
        if options.loss == "negbin" and how.scale is not None:
            raise MortlawError("loss='negbin' estimates the dispersion itself. Drop scale=.")
        optimiser = method if method in OPTIMISERS else None
        return cls(reading, selection, options, how, optimiser, **search)

    def cells(self, data: Data, *formulas: str) -> Cells:
        """Return the checked cells that some models are asked to fit."""
        parsed = list(map(parse, formulas))  # a typo should not have to wait for a large file
        frame = as_frame(data, **self.reading, lives=True)
        columns = with_weights(frame, self.selection.get("weights"))
        for formula in parsed:
            check_levels(formula, columns)
        notes = tuple(frame.attrs.get("notes", ()))
        return select_cells(columns, frame.index, notes=notes, **self.selection)
