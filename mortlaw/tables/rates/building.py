"""Check one table's arrays and turn them into a survival curve."""

import numpy as np

from mortlaw._typing import Array, Numbers
from mortlaw.errors import DataError, listing
from mortlaw.tables.rates.conventions import hazard_from_mx, mx_from_hazard, years_lived
from mortlaw.tables.rates.survival import Survival


def survival_from_rates(
    age: Numbers,
    width: Numbers,
    mx: Numbers | None,
    qx: Numbers | None,
    ax: Numbers | None,
) -> tuple[Survival, list[str]]:
    """Return the curve that rates imply, and notes on whatever could not be used."""
    x = np.array(age, float)
    n = np.full(x.shape, width, float)
    m = np.full(x.shape, np.nan if mx is None else mx, float)
    refuse_gaps(x, n)
    notes: list[str] = []
    if qx is None and ax is None:
        hazard = hazard_from_mx(x, n, _checked(x, m))
    else:
        q, a = (np.full(x.shape, np.nan if v is None else v, float) for v in (qx, ax))
        refuse(x, (q < 0) | (q > 1), "'qx' is not between 0 and 1", "Correct it.")
        if (q[:-1] == 1).any():
            end = int((q == 1).argmax()) + 1
            notes.append(f"q is 1 at age {x[end - 1]:g}, so the later ages are left out.")
            x, n, m, q, a = (column[:end] for column in (x, n, m, q, a))
        hazard, m, remarks = reconcile(x, n, m, q, a)
        notes += remarks
        _checked(x, m)
    is_open = n[-1] == np.inf
    if is_open and m[-1] == 0:
        raise DataError(
            f"Nobody dies in the open interval from age {x[-1]:g}, so life would have no end. "
            "Replace the oldest rates with close(data)."
        )
    closed = bool(is_open or hazard[-1] == np.inf)
    return Survival(x, n, hazard, years_lived(n, hazard, m), closed), notes


def reconcile(
    age: Array, width: Array, mx: Array, qx: Array, ax: Array
) -> tuple[Array, Array, list[str]]:
    """Return hazards, central rates and notes from columns with holes; q goes before m."""
    is_open = width == np.inf
    by_q = ~(np.isnan(qx) | is_open)
    certain = by_q & (qx == 1)
    hazard = -np.log1p(-np.where(by_q & ~certain, qx, 0))
    rate = np.where(by_q, mx_from_hazard(age, width, hazard), mx)
    if not by_q.all():
        hazard = np.where(by_q, hazard, hazard_from_mx(age, width, _floor(mx)))
    hazard[certain], rate[certain] = np.inf, 2 / width[certain]
    given = ~(np.isnan(ax) | is_open)
    if not given.any():
        return hazard, rate, []

    refuse(age, (ax < 0) | (ax > width), "'ax' is outside its interval", "Give it in years.")
    clash = given & np.where(by_q, certain & (ax == 0), ax * mx >= 1)
    i = given & ~clash & by_q
    rate[i] = qx[i] / (width[i] - (width[i] - ax[i]) * qx[i])
    i = given & ~clash & ~by_q
    hazard[i] = np.log1p(width[i] * _floor(mx[i]) / (1 - ax[i] * mx[i]))
    note = f"'ax' is impossible beside the rate at {ages_in(age, clash)}, and is not used there."
    return hazard, rate, [note] if clash.any() else []


def survival_from_law(age: Numbers, log_sf: Numbers, lived: Numbers, closed: bool) -> Survival:
    """Return the curve through log survival at the edges, ending early if it reaches zero."""
    edges, log_s, years = (np.array(column, float) for column in (age, log_sf, lived))
    if not (extinct := log_s == -np.inf)[0] and extinct.any():
        end = int(extinct.argmax())
        edges, log_s, years = edges[: end + 1], log_s[: end + 1], years[:end]
    refuse(edges[:1], extinct[:1], "Nobody is alive", "Start the table earlier.")
    x, width, hazard = edges[:-1], edges[1:] - edges[:-1], log_s[:-1] - log_s[1:]
    # Rounding may lift a flat survival function by a hair.
    valid = (hazard >= -1e-12) & (years >= 0)
    refuse(x, ~valid, "Survival rises or is undefined", "Check the law's parameters.")
    return Survival(x, width, np.maximum(hazard, 0), np.minimum(years, width), closed)


def refuse(age: Array, mask: Array, fault: str, remedy: str) -> None:
    """Raise a `DataError` that names the ages in `mask`, if there are any."""
    if mask.any():
        raise DataError(f"{fault} at {ages_in(age, mask)}. {remedy}")


def ages_in(age: Array, mask: Array) -> str:
    """Write "age 3" or "ages 3, 7"."""
    return f"age{'s' if mask.sum() > 1 else ''} {listing(f'{x:g}' for x in age[mask])}"


def refuse_gaps(age: Array, width: Array) -> None:
    """Refuse intervals that do not each start where the one before ends."""
    end = age[:-1] + width[:-1]
    remedy = "Add the missing ages; graduate(data) fills in rows whose rate is NaN."
    refuse(end, abs(end - age[1:]) > 1e-6, "No interval starts", remedy)


def _checked(age: Array, mx: Array) -> Array:
    usable = (mx >= 0) & (mx < np.inf)
    refuse(age, ~usable, "The rate is missing, negative or infinite", "Correct it.")
    return mx


def _floor(mx: Array) -> Array:
    """Mask impossible rates, so that they reach the check instead of a logarithm."""
    return np.where((mx >= 0) & (mx < np.inf), mx, np.nan)
