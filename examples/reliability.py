"""The reliability study of Taiwan's life tables: the law mu = B + C (1 - R^A)^D.

Taiwan's official life tables are not bundled. The default tables are model values, rebuilt from
Chang's (1998) fits to the same eight tables, so the estimates only resemble the published ones.
Those values say nothing of ages above 90, so that test uses Danish counts, which run to 98.
For both parts on other data, pass files with several years of rates or counts.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mortlaw as ml

LAW = "reliability(survival=observed)"  # with loss="odds", the paper's own regression
YEARS = [1926, 1935, 1956, 1966, 1970, 1975, 1980, 1990]
PUBLISHED_LAW = pd.DataFrame(  # Tables 3.3 and 3.2
    {
        "A (%)": [8.32, 6.02, 6.69, 6.43, 4.81, 2.20, 10.40, 6.16,
                  4.13, 2.77, 3.58, 2.07, 3.23, 2.57, 4.35, 5.81],
        "B (%)": [0.89, 0.74, 0.30, 0.15, 0.08, 0.07, 0.00, 0.11,
                  1.53, 1.25, 0.41, 0.27, 0.26, 0.37, 0.23, 0.31],
        "C": [2.00, 3.38, 2.43, 2.23, 2.84, 6.72, 1.69, 2.93,
              3.97, 5.98, 4.47, 5.92, 3.93, 6.97, 4.18, 3.89],
        "D": [1.37, 1.35, 1.18, 1.10, 1.06, 1.07, 1.16, 1.13,
              1.35, 1.28, 1.16, 1.05, 1.09, 1.16, 1.17, 1.27],
    },
    index=pd.MultiIndex.from_product([["female", "male"], YEARS]),
)  # fmt: skip
PUBLISHED_PEAKS = pd.DataFrame(  # Table 3.4, whose MA counts years from age 30
    {
        "e30": [33.99, 37.91, 42.42, 43.90, 45.03, 46.14, 47.31,
                28.89, 33.35, 38.28, 39.86, 40.79, 41.75, 42.90],
        "MA": [31, 40, 43, 45, 49, 52, 49, 24, 33, 42, 45, 46, 45, 50],
    },
    index=pd.MultiIndex.from_product([["female", "male"], YEARS[:-1]]),
)  # fmt: skip
PUBLISHED_TRENDS = pd.DataFrame(  # Section 3.2
    {"MA a year": [0.372, 0.4865], "e30 a year": [0.255, 0.2706], "correlation": [0.96, 0.99]},
    index=["female", "male"],
)


def show(title, fitted, published):
    """Print a table beside the paper's."""
    table = pd.concat({"fitted": fitted, "published": published.reindex(fitted.index)}, axis=1)
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", help="life tables, or deaths and exposures, by sex")
parser.add_argument("--years", nargs="+", type=int, help="the years to use (default: all)")
args = parser.parse_args()

print(f"Data: {', '.join(args.files)}" if args.files else __doc__)
data = ml.read(*args.files) if args.files else ml.datasets.load("taiwan")
data = data[data.sex.isin(["female", "male"]) & data.year.isin(args.years or data.year)]
old = data if args.files else ml.datasets.load("denmark").query("year % 10 == 0")
Path("figures").mkdir(exist_ok=True)

# Tables 3.2 and 3.3. A and C lie on a ridge, so compare C A^D, which the data do fix.
fits = ml.fit_many(LAW, data, by=["sex", "year"], ages=(30, 90), loss="odds")
for key, reason in fits.failures.items():
    print(f"Left out {key}: {reason}")
estimates = (fits.params * [100, 100, 1, 1]).set_axis(PUBLISHED_LAW.columns, axis=1)
published = PUBLISHED_LAW.copy()
for table in (estimates, published):
    table["C A^D"] = table.C * (table["A (%)"] / 100) ** table.D
show("Tables 3.2 and 3.3: estimates at ages 30-90 (A = 0.01% is its bound)", estimates, published)

# Table 3.4: the age at which survival from 30 gains most, and the mean e30 of the two tables.
gains = ml.improvement(data, "survival", origin=30)
e30 = ml.expectancy_gains(ml.close(data), ages=30).set_index(["sex", "year"]).ex
peaks = gains.groupby(["sex", "year"]).first()
ends = e30[zip(peaks.index.get_level_values("sex"), peaks.year_end, strict=True)].to_numpy()
peaks = peaks.assign(e30=(e30[peaks.index] + ends) / 2, MA=peaks.peak_age - 30).dropna()
show("Table 3.4: from each year to the next table", peaks[["e30", "MA"]], PUBLISHED_PEAKS)
trends = {}
for sex, part in peaks.reset_index().groupby("sex"):
    slopes = np.polyfit((part.year + part.year_end) / 2, part[["MA", "e30"]], 1)[0]
    trends[sex] = [*slopes, part.MA.corr(part.e30)]
trends = pd.DataFrame(trends, PUBLISHED_TRENDS.columns).T
show("Trends, and the correlation of MA with e30", trends, PUBLISHED_TRENDS)

# Section 4: fit at 30-90 and predict the ages above. Here the law is solved for R, so that like
# Gompertz's it sees nothing of those ages.
rivals, options = ["reliability", "gompertz"], {"ages": (30, 100), "loss": "squared"}
errors = pd.DataFrame(
    {
        key: ml.backtest(rivals, table, (91, 100), over="age", **options).set_index("formula").RMSE
        for key, table in old.groupby(["sex", "year"])
    }
).T
errors["better"] = errors.idxmin(axis=1)
print(f"\nRoot mean squared error above age 90, {'same data' if args.files else 'Denmark'}")
print(errors.round(4).to_string())
print("Published (Table 4.2): Gompertz is better in all 6 female tables and in 4 of 6 male ones.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
sex, year = errors.index[-1]
for (start, end), part in gains[gains.sex == sex].groupby(["year", "year_end"]):
    left.plot(part.age, part.improvement, label=f"{start} to {end}")
left.set(xlabel="Age", ylabel="Gain a year", title=f"Survival from age 30, {sex}")
table = old.query("sex == @sex and year == @year and 30 <= age <= 100")
shown = ml.life_table(table).to_frame().query("age >= 70 and qx < 1")
right.plot(shown.age, shown.qx, "k.", label="observed")
for formula in rivals:
    law = ml.fit(formula, table, ages=(30, 90), loss="squared").law()
    right.plot(np.arange(70, 106), law.qx(np.arange(70, 106)), label=formula)
right.axvline(90.5, color="0.5", lw=0.8)
place = "" if args.files else "Denmark, "
right.set(xlabel="Age", ylabel="Probability of death", title=f"Fitted to 90: {place}{sex}, {year}")
left.legend()
right.legend()
figure.savefig("figures/reliability.png")
