"""The mortality laws: browse them with `catalogue`, and add your own with `register`."""

from mortlaw.laws.declaration import Law, Parameter
from mortlaw.laws.registry import catalogue, register

__all__ = ["Law", "Parameter", "catalogue", "register"]
