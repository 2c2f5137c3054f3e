"""What a formula says, apart from any data.

Nodes compare by meaning. Each remembers where it was written, so that an error found much later,
when the data arrive, can still underline the place.
"""

from dataclasses import dataclass, field
from itertools import chain
from typing import TypeAlias

from mortlaw.errors import FormulaError

MAX_LENGTH, MAX_DEPTH, MAX_COMPONENTS, MAX_PARAMETERS = 2000, 20, 12, 5000


@dataclass(frozen=True)
class Place:
    """A stretch of a formula's text."""

    text: str = ""
    start: int = 0
    end: int = 0

    def error(self, message: str) -> FormulaError:
        """Return an error that underlines this place."""
        return FormulaError(message, self.text, (self.start, self.end))


@dataclass(frozen=True)
class Node:
    """Anything written in a formula."""

    place: Place = field(default=Place(), compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Column(Node):
    """A column of the data."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Literal(Node):
    """A number, a quoted text or a truth value, and any level of the data that it stands for."""

    value: float | str | bool
    level: object = field(default=None, compare=False)

    def __str__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class Call(Node):
    """An allowed function, an operator such as `+`, or a list (`[]`), with its arguments.

    `repeat` tells apart the copies of a `mult`, each of which is a further factor.
    """

    name: str
    arguments: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()
    repeat: int = 0

    def __str__(self) -> str:
        words = [*map(str, self.arguments), *(f"{key}={value}" for key, value in self.keywords)]
        if self.name == "[]":
            return f"[{', '.join(words)}]"
        if self.name.isidentifier():
            return f"{self.name}({', '.join(words)})"
        for index, argument in enumerate(self.arguments):
            if isinstance(argument, Call) and not (argument.name.isidentifier()):
                words[index] = f"({argument})"
        return f" {self.name} ".join(words) if len(words) == 2 else self.name + words[0]


@dataclass(frozen=True)
class TimeCurve(Node):
    """A path over a numeric column, such as `year(carriere)`."""

    column: str
    kind: str
    df: int = 4
    origin: float | None = None

    def __str__(self) -> str:
        return f"{self.column}({self.kind})"


Expression: TypeAlias = Column | Literal | Call
Factor: TypeAlias = Expression | TimeCurve
#: An interaction of factors.
Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Effects(Node):
    """The right side of a `~`, with its operators multiplied out; offsets and smooths apart."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    offsets: tuple[Expression, ...] = ()
    smooths: tuple[Term, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors, in written order."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def curves(self, *kinds: str) -> list[TimeCurve]:
        """Return the time curves of the given kinds."""
        return [f for f in self.factors if isinstance(f, TimeCurve) and f.kind in kinds]


@dataclass(frozen=True)
class Option(Node):
    """A fixed parameter or a setting, such as `sigma=10` or `link=logit`."""

    name: str
    value: float | str


@dataclass(frozen=True)
class Bounds(Node):
    """The range that a parameter may not leave, such as `F=[10, 100]`."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class Named(Node):
    """A law or a preset, with its options and the bounds of its parameters."""

    name: str
    options: tuple[Option, ...] = ()
    bounds: tuple[Bounds, ...] = ()


@dataclass(frozen=True)
class Combined(Node):
    """A mixture (`+`) or a product (`*`) of survival functions."""

    operator: str
    parts: tuple["Shape", ...]


Shape: TypeAlias = Named | Combined


@dataclass(frozen=True)
class Target(Node):
    """What a clause applies to: `gompertz.m`, `gompertz`, `sigma` or `hazard`."""

    name: str


@dataclass(frozen=True)
class Clause(Node):
    """`; targets ~ effects`."""

    targets: tuple[Target, ...]
    effects: Effects


@dataclass(frozen=True)
class Predictor(Node):
    """An age-by-year model: a link and its terms, with the options of the preset it came from."""

    link: str
    terms: Effects
    preset: str = ""
    options: tuple[Option, ...] = ()


@dataclass(frozen=True)
class Formula(Node):
    """A whole formula."""

    model: Shape | Predictor
    effects: Effects = Effects()
    clauses: tuple[Clause, ...] = ()

    @property
    def text(self) -> str:
        """The formula as written."""
        return self.place.text.strip()

    @property
    def preset(self) -> str:
        """The name of the age-by-year model, or nothing."""
        return self.model.preset if isinstance(self.model, Predictor) else ""

    @property
    def sides(self) -> list[Effects]:
        """Every right side, in written order."""
        own = [self.model.terms] if isinstance(self.model, Predictor) else []
        return [*own, self.effects, *(clause.effects for clause in self.clauses)]

    @property
    def has_smooths(self) -> bool:
        """Whether there is any `s(...)`."""
        return any(side.smooths for side in self.sides)

    @property
    def columns(self) -> dict[str, Place]:
        """The columns that the formula reads, and where each is first named."""
        found: dict[str, Place] = {}
        each = (chain(side.factors, side.offsets, *side.smooths) for side in self.sides)
        for factor in chain(*each):
            found = columns_in(factor) | found
        return found


def columns_in(factor: Factor) -> dict[str, Place]:
    """Return the columns that one factor reads, and where each is named."""
    if isinstance(factor, Column):
        return {factor.name: factor.place}
    if isinstance(factor, TimeCurve):
        return {factor.column: factor.place}
    if isinstance(factor, Literal):
        return {}
    inner = (*factor.arguments, *(value for _, value in factor.keywords))
    return {name: place for part in inner for name, place in columns_in(part).items()}
