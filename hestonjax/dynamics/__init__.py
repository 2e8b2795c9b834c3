"""How each kind of model moves the spot, given the variance's move."""
