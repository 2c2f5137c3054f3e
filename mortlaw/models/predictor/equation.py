"""An age-by-year model in words and symbols."""

from mortlaw.design.matrix import dotted
from mortlaw.errors import listing
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.reporting.description import Description, ParameterSeries


def description(compiled: CompiledSurface) -> Description:
    """Return the predictor with its constraints, and its series of coefficients."""
    parts: dict[int, list[str]] = {}
    for block in compiled.blocks:
        times = [design.names[column] for design, column in block.multipliers]
        name = dotted(block.prefix, block.over and f"{block.over}[]", block.suffix) or block.name
        # A plain coefficient has the name of its column, which is not said twice.
        times = [each for each in times if each != name]
        parts.setdefault(block.part, []).append(" * ".join([name, *times]))
    sides = [" + ".join(parts[part]) for part in sorted(parts) if part]
    sides = [f"({side})" if " + " in side else side for side in sides]
    products = [f"{a} * {b}" for a, b in zip(sides[::2], sides[1::2], strict=True)]
    response = "log(m)" if compiled.link == "log" else "logit(q)"
    lines = [f"{response} = {' + '.join(compiled.baseline.words() + parts.get(0, []) + products)}"]
    chosen = list(dict.fromkeys(each.text for each in compiled.constraints))
    if compiled.estimator in ("apc", "acp"):
        chosen = [text for text in chosen if text.endswith("= 1")]
    elif compiled.estimator == "autoregressive":
        chosen = [text for text in chosen if "trend" not in text]
    if chosen:
        lines.append(f"Constraints: {listing(chosen)}.")
    rows = [[b.name, f"{b.levels[0]} to {b.levels[-1]}" if b.axis else ""] for b in compiled.blocks]
    series = [ParameterSeries(b.name, b.levels, b.span) for b in compiled.blocks if b.axis]
    return Description(lines, rows, series)
