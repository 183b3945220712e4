"""Who is at risk at each event, and sums over them.

Each module builds on those before it:

- `intervals` sums over the rows that cover each point of a grid.
- `sets` takes the event times as that grid, and `matched` takes sampled risk sets.
- `segments` lets the weights change with time.
- `denominators` turns those sums into the denominators of a pseudo-likelihood.
- `layout` arranges the data into the rows that an estimator needs.

Apart from these, `observed` finds the periods in which nobody was at risk. In this package a
stratum is always a baseline stratum, unless it is called a sampling stratum.
"""
