"""A list of trades: its risk, in the model's terms and the market's, and its change over a day."""
