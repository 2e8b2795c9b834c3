"""The tables of cells that ship, and what each is cut from."""

from tablegen.cells import Recipe

_TILTED = (8, 8, 7, 6, 5, 3, 1)
_SINGLE = (5, 5, 4, 3, 1)
_SLOPE = (4, 3, 2, 1)

# Slopes and the shift enter derivatives only, and serve both precisions.
RECIPES = {
    "poisson_64": Recipe("poisson", (5,), 2e-11, 3e-7),
    "poisson_32": Recipe("poisson", (4,), 1e-7, 1e-5),
    "gamma_64": Recipe("gamma", (6,), 1e-11, 2e-8),
    "gamma_32": Recipe("gamma", (4,), 1e-7, 2e-6),
    "tilted_p_64": Recipe("tilted_p", _TILTED, 5e-11, 3e-7, 0.4),
    "tilted_p_32": Recipe("tilted_p", _SINGLE, 1e-6, 2e-5, 0.4),
    "tilted_x_64": Recipe("tilted_x", _TILTED, 5e-11, 3e-7, 0.8),
    "tilted_x_32": Recipe("tilted_x", _SINGLE, 1e-6, 2e-5, 0.8),
    "poisson_gamma_64": Recipe("poisson_gamma", (6,), 2e-11, 2e-8),
    "poisson_gamma_32": Recipe("poisson_gamma", (4,), 1e-7, 2e-6),
    "tilted_v_64": Recipe("tilted_v", (6, 6, 6, 5, 5, 4, 3, 1), 3e-9, 1e-5, 0.8),
    "tilted_v_32": Recipe("tilted_v", (5, 5, 4, 3, 2, 1), 2e-6, 1e-4, 0.8),
    "gamma_by_size": Recipe("gamma", (4,), 1.0, 2e-5, slope="size"),
    "tilted_p_by_size": Recipe("tilted_p", _SLOPE, 1.0, 2e-4, 0.4, "size"),
    "tilted_p_by_beta": Recipe("tilted_p", _SLOPE, 1.0, 2e-3, 0.4, "beta"),
    "tilted_x_by_size": Recipe("tilted_x", _SLOPE, 1.0, 2e-4, 0.8, "size"),
    "tilted_x_by_beta": Recipe("tilted_x", _SLOPE, 1.0, 2e-3, 0.8, "beta"),
    "shift": Recipe("shift", _SLOPE, 1.0, 3e-4),
}


def finest(surface: str) -> str:
    """The table that records the surface's measured error."""
    return next(name for name, recipe in RECIPES.items() if recipe.surface == surface)
