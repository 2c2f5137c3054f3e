"""Dual numbers, for forward-mode automatic differentiation of ordinary NumPy code.

A law is written once, as plain arithmetic. Called with arrays it gives values; called with a
`Dual` for each parameter it also gives their exact derivatives.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from mortlaw._typing import Array, Values
from mortlaw.errors import MortlawError

#: The derivative of a variable with respect to itself; multiplying by it is skipped.
ONE = 1.0


def _log_base(base: Array) -> Array:
    """Return ln(base) for the derivative of base**b in b, which is 0 at a base of 0."""
    return np.log(np.where(base > 0, base, 1))


def _derivative_in_base(base: Array, power: Array, value: Array) -> Array:
    """Return the derivative of base**power in the base."""
    return power * base ** (power - 1)


#: For each function, its derivative in each argument, given the arguments and then the result y.
_RULES: dict[np.ufunc, tuple[Callable[..., Values], ...]] = {
    np.add: (lambda a, b, y: ONE, lambda a, b, y: ONE),
    np.subtract: (lambda a, b, y: ONE, lambda a, b, y: -1.0),
    np.multiply: (lambda a, b, y: b, lambda a, b, y: a),
    np.divide: (lambda a, b, y: 1 / b, lambda a, b, y: -y / b),
    np.power: (_derivative_in_base, lambda a, b, y: y * _log_base(a)),
    np.maximum: (lambda a, b, y: 1.0 * (a >= b), lambda a, b, y: 1.0 * (a < b)),
    np.minimum: (lambda a, b, y: 1.0 * (a <= b), lambda a, b, y: 1.0 * (a > b)),
    np.logaddexp: (lambda a, b, y: np.exp(a - y), lambda a, b, y: np.exp(b - y)),
    np.positive: (lambda a, y: ONE,),
    np.negative: (lambda a, y: -1.0,),
    np.absolute: (lambda a, y: np.sign(a),),
    np.square: (lambda a, y: 2 * a,),
    np.sqrt: (lambda a, y: 0.5 / y,),
    np.exp: (lambda a, y: y,),
    np.expm1: (lambda a, y: y + 1,),
    np.log: (lambda a, y: 1 / a,),
    np.log10: (lambda a, y: 1 / (a * np.log(10)),),
    np.log1p: (lambda a, y: 1 / (1 + a),),
    np.sin: (lambda a, y: np.cos(a),),
    np.cos: (lambda a, y: -np.sin(a),),
    np.arctan: (lambda a, y: 1 / (1 + a * a),),
    np.sinh: (lambda a, y: np.cosh(a),),
    np.cosh: (lambda a, y: np.sinh(a),),
    np.tanh: (lambda a, y: 1 - y * y,),
    special.expit: (lambda a, y: y * (1 - y),),
    special.gammaln: (lambda a, y: special.digamma(a),),
    special.erf: (lambda a, y: 2 * np.exp(-a * a) / np.sqrt(np.pi),),
    special.ndtr: (lambda a, y: np.exp(-a * a / 2) / np.sqrt(2 * np.pi),),
    special.log_ndtr: (lambda a, y: np.exp(-a * a / 2 - y) / np.sqrt(2 * np.pi),),
}
#: Functions that are constant between jumps, and so return a plain array.
_STEP_FUNCTIONS = (
    np.less,
    np.less_equal,
    np.greater,
    np.greater_equal,
    np.equal,
    np.not_equal,
    np.floor,
)


class Dual(NDArrayOperatorsMixin):
    """An array with its partial derivatives in the variables that it depends on.

    `partials` maps any key for a variable to a derivative that broadcasts against `value`. A
    derivative with a further leading axis stands for several variables at once.
    """

    __slots__ = ("partials", "value")

    def __init__(self, value: Array, partials: Mapping[Hashable, Values]) -> None:
        self.value, self.partials = value, partials

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply one of NumPy's elementwise functions, or an operator, with the chain rule."""
        values = [value_of(item) for item in inputs]
        if ufunc in _STEP_FUNCTIONS:
            return ufunc(*values)
        if ufunc not in _RULES or method != "__call__":
            raise _unsupported(ufunc.__name__)
        result = ufunc(*values)  # `out` is ignored, so that `a += b` leaves shared arrays alone
        rules = zip(inputs, _RULES[ufunc], strict=True)
        return chain(result, [(x, rule(*values, result)) for x, rule in rules if type(x) is Dual])

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """Apply `numpy.where` or `numpy.clip`, and refuse NumPy's other functions."""
        if function is np.where:
            return _where(*args)
        if function is np.clip:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        raise _unsupported(function.__name__)

    if TYPE_CHECKING:  # NumPy's stubs do not know that `__array_function__` makes it array-like

        def __array__(self) -> Array: ...

    def __float__(self) -> float:
        raise _unsupported("a function from the math module")

    def __bool__(self) -> bool:
        raise _unsupported("an if statement")

    def __getitem__(self, key: Any) -> "Real":
        return linear(lambda array: array[key], self)


#: What a law computes with: plain numbers, or dual ones that carry their derivatives.
Real: TypeAlias = Array | Dual


def _unsupported(what: str) -> MortlawError:
    """Return the error for an operation whose derivative is not known."""
    known = ", ".join(sorted(function.__name__ for function in _RULES))
    return MortlawError(
        f"A law cannot apply {what} to a parameter, because its derivative is not known. Write it "
        f"with arithmetic and these functions of NumPy and scipy.special: where, clip, {known}."
    )


def value_of(number: Real) -> Array:
    """Return the value of a dual number, or a plain array unchanged."""
    return number.value if isinstance(number, Dual) else number


def chain(value: Array, derivatives: Iterable[tuple[Real, Values]]) -> Real:
    """Return `value` with its partials by the chain rule, or plain if no argument is dual.

    `derivatives` has a pair for each argument: the argument, and the derivative of `value` in it.
    """
    partials: dict[Hashable, Values] = {}
    for argument, slope in derivatives:
        if type(argument) is Dual:
            for key, inner in argument.partials.items():
                if inner is ONE:
                    term = slope
                elif slope is ONE:
                    term = inner
                else:
                    term = slope * inner
                partials[key] = partials[key] + term if key in partials else term
    return Dual(value, partials) if partials else value


def _broadcast_partial(slope: Values, shape: tuple[int, ...]) -> Values:
    """Broadcast a partial derivative so that its trailing axes have the `shape` of the value."""
    current = getattr(slope, "shape", ())
    if current[len(current) - len(shape) :] == shape:
        return slope
    return np.broadcast_to(slope, np.broadcast_shapes(current, shape))


def linear(function: Callable[..., Array], *numbers: Real) -> Real:
    """Apply a linear function to the values and to each partial. It must act on trailing axes."""
    only = numbers[0]
    if len(numbers) == 1 and type(only) is Dual:
        shape = np.shape(only.value)
        slopes = {
            key: function(_broadcast_partial(each, shape)) for key, each in only.partials.items()
        }
        return Dual(function(only.value), slopes)
    values = [value_of(number) for number in numbers]
    partials = [number.partials if type(number) is Dual else {} for number in numbers]
    result: dict[Hashable, Values] = {}
    for key in dict.fromkeys(key for each in partials for key in each):
        pairs = zip(partials, values, strict=True)
        result[key] = function(
            *(_broadcast_partial(each.get(key, 0.0), np.shape(v)) for each, v in pairs)
        )
    return Dual(function(*values), result) if result else function(*values)


def _where(condition: Array, yes: Real, no: Real) -> Real:
    """Return `numpy.where` of numbers that may be dual."""
    return linear(lambda a, b: np.asarray(np.where(condition, a, b)), yes, no)


def join(numbers: Sequence[Real]) -> Real:
    """Concatenate numbers that may be dual along their last axis."""

    def concatenate(*arrays: Array) -> Array:
        """Concatenate plain arrays, after broadcasting their leading axes."""
        leading_shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        return np.concatenate(
            [np.broadcast_to(a, (*leading_shape, a.shape[-1])) for a in arrays], axis=-1
        )

    return linear(concatenate, *numbers)


def pick(number: Real, at: Array) -> Real:
    """Index the last axis by `at`, which has one row for all covariate patterns or one for each."""
    return number[..., at[0]] if len(at) == 1 else number[..., np.arange(len(at))[:, None], at]


def closed_form(generator: Callable[..., Iterator[Array]]) -> Callable[..., Real]:
    """Make a function of dual numbers from a generator that yields explicit derivatives.

    The generator takes age and the parameters. It yields the value, and then the derivative in each
    parameter. The derivatives are computed only if a parameter is dual.
    """

    @wraps(generator)
    def function(x: Array, *parameters: Real) -> Real:
        """Return the generator's value, with its derivatives if any parameter is dual."""
        results = generator(x, *[p.value if type(p) is Dual else p for p in parameters])
        value = next(results)
        if Dual not in map(type, parameters):
            return value
        return chain(value, zip(parameters, results, strict=True))

    return function
