"""Books of trades, their past fixings, discount curves and tables of results."""
