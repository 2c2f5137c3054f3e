"""Turn a user's data frame into the checked `Cells` that models and life tables work on.

A frame is either a table, with a row for each age interval, or a list of lives, with a row for
each person. The steps are:

1. `tidy` (for tables) or `lives` (for lives) gives the columns standard names and numeric types.
   The result is called a tidy frame. The package `parsing` interprets the text. For lives,
   `dated_lives`, `entry` and `follow_up` find when observation starts and ends.
2. `checks` (for tables) or `spells` (for lives) builds `Cells` from a tidy frame's columns.
   For lives, `study` applies `study=`, `issue=` and `id=`, and `counting` says what they add up to.
3. `selection` keeps the ages and years that the user asked for.

After a fit, `levels`, `cohorts` and `roles` relate new covariate values to the fitted data.
`datasets` holds the bundled data. Files are read by `mortlaw.readers`.
"""
