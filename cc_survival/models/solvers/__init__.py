"""Optimisers, for one problem or a block of them.

- `newton` maximises a smooth concave function.
- `elastic_net` maximises one less a lasso or ridge penalty.
- `bounded_newton` maximises a function some of whose parameters cannot be negative.

A block is many problems of one shape, such as the replicates of a bootstrap, solved together so
that NumPy works on large arrays. Throughout, the *information* is minus the Hessian.
"""
