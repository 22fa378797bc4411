"""Several fits in one table."""


def table() -> None:
    raise NotImplementedError
