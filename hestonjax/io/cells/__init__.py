"""From cells to numbers and dates. It knows neither file formats nor options."""
