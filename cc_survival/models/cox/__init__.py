"""The Cox model, fitted with weights.

Start with `partial_likelihood`, which sets out the notation. `model` maximises that likelihood, and
`baseline` adds the baseline hazard. The other modules work on a solved model:

- `deletion` approximates the jackknife.
- `markers` adds each of many markers in turn.
- `proportionality` tests for a trend in time of the coefficients.
- `small_samples` looks for signs that the sample is too small for the theory.
"""
