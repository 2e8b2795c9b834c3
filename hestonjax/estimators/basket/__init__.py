"""The estimators for a basket. Where one asset has a leg, they see where every asset stands."""
