"""The error for an optional dependency that is not installed."""


def missing_extra(extra: str, package: str) -> ImportError:
    return ImportError(
        f"fdipa_scipy.{extra} needs {package}. Install it with `pip install {package}`, "
        f'or with `pip install ".[{extra}]"` in a checkout of fdipa_scipy.'
    )
