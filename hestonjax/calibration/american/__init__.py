"""From American prices to European ones, with the dividends and the rate that they show."""
