"""Fit the approximations of jaxmc/_numerics and print the module that holds them.

    python tools/fit_coefficients.py > jaxmc/_numerics/coefficients.py

Needs mpmath. Each fit minimises the largest relative error: linearised least squares,
reweighted by Lawson's rule.
"""

import mpmath as mp

mp.mp.dps = 100
NODES = 90
ROUNDS = 16


def horner(coefficients, x):
    return mp.fsum(c * x**power for power, c in enumerate(coefficients))


def fit_rational(function, nodes, top_degree, bottom_degree):
    """Return (largest relative error, numerator, denominator), lowest power first."""
    values = [function(x) for x in nodes]
    emphasis = bottoms = [mp.mpf(1)] * len(nodes)
    fits = []
    for round_ in range(ROUNDS):
        rows, right = [], []
        for x, y, weight, bottom in zip(nodes, values, emphasis, bottoms, strict=True):
            factor = mp.sqrt(weight) / (y * bottom)
            rows.append(
                [factor * x**j for j in range(top_degree + 1)]
                + [-factor * y * x**j for j in range(1, bottom_degree + 1)]
            )
            right.append(factor * y)
        design = mp.matrix(rows)
        solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(right)))
        numerator, denominator = solution[: top_degree + 1], [1, *solution[top_degree + 1 :]]
        bottoms = [horner(denominator, x) for x in nodes]
        errors = [
            abs(horner(numerator, x) / (bottom * y) - 1)
            for x, y, bottom in zip(nodes, values, bottoms, strict=True)
        ]
        fits.append((max(errors), numerator, denominator))
        if round_ > 3:
            emphasis = [w * e / max(errors) for w, e in zip(emphasis, errors, strict=True)]
    return min(fits)


def chebyshev_nodes(low, high):
    angles = (mp.pi * (i + 0.5) / NODES for i in range(NODES))
    return [low + (high - low) * (1 - mp.cos(angle)) / 2 for angle in angles]


def normal_quantile_ratio(r):
    depth = (r + 1) ** 2 - 1
    start = mp.sqrt(2 * depth + 1) - 0.9
    return mp.findroot(lambda z: mp.log(mp.erfc(z / mp.sqrt(2))) + depth, start) / depth


def normal_nodes(deepest):
    return [mp.expm1(x) for x in chebyshev_nodes(0, mp.log(deepest + 1) / 2)]


def log1p_remainder(x):
    return (mp.log1p(x) - x) / x**2


def atanh_remainder(square):
    return (mp.atanh(mp.sqrt(square)) / mp.sqrt(square) - 1) * 2 / square


def cotangent_ratio(square):
    return mp.cot(mp.pi * mp.sqrt(square)) * mp.sqrt(square) / (0.25 - square)


def show(name, function, nodes, top_degree, bottom_degree=0):
    error, numerator, denominator = fit_rational(function, nodes, top_degree, bottom_degree)
    print(f"\n# Relative error {mp.nstr(error, 2)}.")
    parts = {"_TOP": numerator, "_BOTTOM": denominator} if bottom_degree else {"": numerator}
    for suffix, coefficients in parts.items():
        print(f"{name}{suffix} = (", *(f"    {float(c)!r}," for c in coefficients), ")", sep="\n")


if __name__ == "__main__":
    print('"""Coefficients, lowest power first. Written by tools/fit_coefficients.py."""')
    root2 = mp.sqrt(2)
    show("LOG1P_32", log1p_remainder, chebyshev_nodes(1 / root2 - 1, root2 - 1), 8)
    show("ATANH_64", atanh_remainder, chebyshev_nodes(0, (3 - 2 * root2) ** 2), 6)
    show("COTANGENT_32", cotangent_ratio, chebyshev_nodes(0, mp.mpf(0.25)), 2, 2)
    show("COTANGENT_64", cotangent_ratio, chebyshev_nodes(0, mp.mpf(0.25)), 4, 3)
    show("NORMAL_32", normal_quantile_ratio, normal_nodes(104), 4, 5)
    show("NORMAL_64", normal_quantile_ratio, normal_nodes(745), 11, 12)
