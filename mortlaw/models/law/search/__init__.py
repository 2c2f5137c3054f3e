"""Find the best optimum of a law with no starting values from the user.

A mixture's loss has many local optima, so the search descends from many starts at once. `tables`
directs it for tables of rates or counts, `lives` for individual lives, and `two_stage` for Chang's
method. They use `starts` for starting values, `multistart` to run them, and `humps` to try an
accident hump at other ages.
"""
