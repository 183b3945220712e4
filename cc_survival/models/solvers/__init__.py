"""Optimisers, for one problem or a block of them."""
