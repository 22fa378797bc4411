"""Rubin's rules over fits to imputed data sets."""


def pool() -> None:
    raise NotImplementedError
