"""An age-by-year model's coefficients, grouped by term."""

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.terms import Term
from mortlaw.models.predictor.blocks import Block
from mortlaw.models.predictor.compiled import CompiledSurface


def terms(compiled: CompiledSurface) -> list[Term]:
    """Return a term for each series, and for each group of single coefficients."""
    groups: dict[str, list[Block]] = {}
    for block in compiled.blocks:
        own = [_term_of(block, at) for at in range(len(block.multipliers))]
        words = [block.over if block.part else block.over and f"C({block.over})"]
        name = ":".join(filter(None, [*words, *(term.name for term in own)]))
        groups.setdefault(".".join(filter(None, (block.prefix, name))) or "Intercept", []).append(
            block
        )

    found = []
    for name, (first, *others) in groups.items():
        elements = [
            at for block in (first, *others) for at in range(block.span.start, block.span.stop)
        ]
        if first.axis and not others:
            span = range(first.span.start, first.span.stop)
            found.append(Term.series(name, span, first.levels, not first.multipliers))
        else:
            alone = not first.axis and len(first.multipliers) == 1
            found.append(Term(name, elements, _term_of(first, 0).levels if alone else None))
    return found


def _term_of(block: Block, multiplier: int) -> Term:
    design, column = block.multipliers[multiplier]
    return next(term for term in design.grouped() if column in term.elements)


def tested(compiled: CompiledSurface) -> Array:
    """Mark the coefficients that are no baseline: those whose term's columns do not sum to 1."""
    mask, rates = np.ones(len(compiled.names), bool), compiled.mean_function
    for term in terms(compiled):
        own = [at for at, block in enumerate(rates.blocks) if block.span.start in term.elements]
        mask[term.elements] = not np.allclose(rates.times[own].sum(axis=0), 1)
    return mask
