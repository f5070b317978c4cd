"""The model that the simulations in `stored/` refer to by name. Its names must not change."""


class Diverged(Exception):
    pass


def model(x):
    if x[0] > 10:
        raise Diverged
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2, [x @ x, x[0]]


def derivatives(x):
    return 2 * (x - [3, 4]), [2 * x, [1, 0]]
