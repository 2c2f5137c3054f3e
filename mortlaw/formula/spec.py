"""The immutable tree that a formula is parsed into. It does not depend on any data.

Two nodes are equal if they mean the same, wherever they were written. Each node also records its
place in the text, so that an error that is found later, with the data, can still underline it.
"""

from dataclasses import dataclass, field
from itertools import chain
from typing import TypeAlias

from mortlaw.errors import FormulaError

#: The most characters in a formula.
MAX_LENGTH = 2000
#: The most levels of nested brackets, calls or operators.
MAX_DEPTH = 20
#: The most laws that one formula may combine.
MAX_COMPONENTS = 12
#: The most parameters in one model.
MAX_PARAMETERS = 5000


@dataclass(frozen=True)
class Place:
    """The characters from `start` up to `end` in the `text` of a whole formula."""

    text: str = ""
    start: int = 0
    end: int = 0

    def error(self, message: str) -> FormulaError:
        """Return an error that underlines this place."""
        return FormulaError(message, self.text, (self.start, self.end))


@dataclass(frozen=True)
class Node:
    """The base class of every part of a formula. Its `place` is ignored in comparisons."""

    place: Place = field(default=Place(), compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Column(Node):
    """A column of the data."""

    name: str

    def __str__(self) -> str:
        """Return the name, without backticks."""
        return self.name


@dataclass(frozen=True)
class Literal(Node):
    """A number, a quoted string, or a truth value.

    Once the formula is bound to data, `level` is the level of a column that the value stands for,
    if there is one: "female" for 'Women', for example.
    """

    value: float | str | bool
    level: object = field(default=None, compare=False)

    def __str__(self) -> str:
        """Return the value as Python writes it."""
        return repr(self.value)


@dataclass(frozen=True)
class Call(Node):
    """A function, an operator such as `+`, or a list (named `[]`), with its arguments.

    `repeat` numbers the copies of one `mult(...)`, since each copy is another bilinear term.
    """

    name: str
    arguments: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()
    repeat: int = 0

    def __str__(self) -> str:
        """Return the call with standard spacing, as it appears in the names of parameters."""
        words = [*map(str, self.arguments), *(f"{key}={value}" for key, value in self.keywords)]
        if self.name == "[]":
            return f"[{', '.join(words)}]"
        if self.name.isidentifier():
            return f"{self.name}({', '.join(words)})"
        for index, argument in enumerate(self.arguments):
            if isinstance(argument, Call) and not argument.name.isidentifier():
                words[index] = f"({argument})"
        return f" {self.name} ".join(words) if len(words) == 2 else self.name + words[0]


@dataclass(frozen=True)
class TimeCurve(Node):
    """A curve in a numeric column, such as `year(carriere)`.

    Attributes
    ----------
    column : str
        The column that measures time.
    kind : {"carriere", "linear", "spline", "free"}
        With t the time since `origin`, a parameter p follows Carriere's curve
        p + (p.inf - p) (1 - exp(-a t^b)), a line in t on its link scale, or a natural cubic spline
        in t on that scale. Under "free" it has a separate value at each time.
    df : int
        The number of coefficients of a spline.
    origin : float or None
        The time at which the baseline parameters apply. None means the first fitted time.
    """

    column: str
    kind: str
    df: int = 4
    origin: float | None = None

    def __str__(self) -> str:
        """Return the curve without its settings."""
        return f"{self.column}({self.kind})"


#: Anything that can be an argument of a call.
Expression: TypeAlias = Column | Literal | Call
#: One variable in a term, in patsy's sense: it may be numeric or categorical.
Factor: TypeAlias = Expression | TimeCurve
#: An interaction of factors.
Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Effects(Node):
    """The right side of a `~`, with its operators multiplied out.

    Attributes
    ----------
    terms : tuple of Term
        The terms that have neither a smooth nor an offset.
    intercept : bool
        False after `0 +` or `- 1`.
    offsets : tuple of Expression
        The argument of each `offset(...)`.
    smooths : tuple of Term
        The terms that have an `s(...)`.
    """

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    offsets: tuple[Expression, ...] = ()
    smooths: tuple[Term, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of `terms`, in written order."""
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
    """The lower and upper bound of a parameter, such as `F=[10, 100]`."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class NamedModel(Node):
    """A law or a preset, with its options and the bounds of its parameters."""

    name: str
    options: tuple[Option, ...] = ()
    bounds: tuple[Bounds, ...] = ()


@dataclass(frozen=True)
class CombinedLaw(Node):
    """A mixture (`+`) or a product (`*`) of survival functions."""

    operator: str
    parts: tuple["LawExpression", ...]


#: A left side that is made of laws.
LawExpression: TypeAlias = NamedModel | CombinedLaw


@dataclass(frozen=True)
class Target(Node):
    """What a clause applies to: `gompertz.m`, `gompertz`, `sigma` or `hazard`."""

    name: str


@dataclass(frozen=True)
class Clause(Node):
    """A clause `; targets ~ effects`, which gives some parameters their own effects."""

    targets: tuple[Target, ...]
    effects: Effects


@dataclass(frozen=True)
class Predictor(Node):
    """An age-by-year model, `log(m) ~ terms` or `logit(q) ~ terms`.

    If it was expanded from a preset, `preset` is that name and `options` holds its options.
    """

    link: str
    terms: Effects
    preset: str = ""
    options: tuple[Option, ...] = ()


@dataclass(frozen=True)
class Formula(Node):
    """A whole formula, `model ~ effects; clauses`.

    The terms of `log(m) ~ terms` belong to the model, so such a formula has no `effects`.
    """

    model: LawExpression | Predictor
    effects: Effects = Effects()
    clauses: tuple[Clause, ...] = ()

    @property
    def text(self) -> str:
        """The formula as written."""
        return self.place.text.strip()

    @property
    def preset(self) -> str:
        """The name of the preset, such as "leecarter", or an empty string if there is none."""
        return self.model.preset if isinstance(self.model, Predictor) else ""

    @property
    def sides(self) -> list[Effects]:
        """Every right side, in written order."""
        model_terms = [self.model.terms] if isinstance(self.model, Predictor) else []
        return [*model_terms, self.effects, *(clause.effects for clause in self.clauses)]

    @property
    def has_smooths(self) -> bool:
        """Whether any right side has an `s(...)`."""
        return any(side.smooths for side in self.sides)

    @property
    def columns(self) -> dict[str, Place]:
        """The columns that the formula reads, and where each is first named."""
        places: dict[str, Place] = {}
        for side in self.sides:
            for factor in chain(side.factors, side.offsets, *side.smooths):
                places = columns_in(factor) | places
        return places


def columns_in(factor: Factor) -> dict[str, Place]:
    """Return the columns that one factor reads, and where each is named."""
    if isinstance(factor, Column):
        return {factor.name: factor.place}
    if isinstance(factor, TimeCurve):
        return {factor.column: factor.place}
    if isinstance(factor, Literal):
        return {}
    places: dict[str, Place] = {}
    for argument in chain(factor.arguments, (value for _, value in factor.keywords)):
        places |= columns_in(argument)
    return places
