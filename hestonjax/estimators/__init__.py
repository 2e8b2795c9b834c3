"""How each contract is priced with little noise and smooth Greeks. ``choice`` picks one."""
