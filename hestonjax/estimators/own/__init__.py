"""Estimators for a user's own payoff, of which only the traced operations are known."""
