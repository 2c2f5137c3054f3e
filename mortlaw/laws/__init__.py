"""The laws of mortality: list them with `catalogue`, and add your own with `register`.

Each law is one `Law` declaration, in `carriere`, `adult`, `lifespan` or `reliability`. `composite`
and `algebra` combine laws by `+` and `*`, and `dual` gives their derivatives.
"""

from mortlaw.laws.declaration import Law, Parameter
from mortlaw.laws.registry import catalogue, register

__all__ = ["Law", "Parameter", "catalogue", "register"]
