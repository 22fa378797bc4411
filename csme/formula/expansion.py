"""A model matrix as a function of the mismeasured variables, about their measured values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from csme import limits
from csme.algebra import Array
from csme.algebra.basis import orthonormal_basis, to_basis
from csme.algebra.design_matrices import Design, FunctionDesign, TaylorDesign
from csme.algebra.polynomials import Polynomial, linear_monomials
from csme.exceptions import FitError
from csme.formula import tracing
from csme.formula.factors import Factor
from csme.formula.matrix import ModelMatrix, check_cells
from csme.formula.tracing import NotEntireError, NotPolynomialError, Traced


@dataclass(frozen=True)
class Expansion:
    """`design` is in an orthonormal working basis: coefficients are `basis` times its own."""

    matrix: ModelMatrix
    design: Design
    basis: Array
    highest: str
    """The column or factor that is furthest from linear, for messages."""
    entire: bool = True

    def in_basis(self, basis: Array) -> Expansion:
        """The same design in another working basis."""
        design, change = self.design, np.linalg.solve(self.basis, basis)
        if isinstance(design, TaylorDesign):
            return replace(self, design=replace(design, terms=change.T @ design.terms), basis=basis)
        moved = replace(design, function=lambda *where: change.T @ design.function(*where))
        return replace(self, design=moved, basis=basis)


def expand(matrix: ModelMatrix, variables: Sequence[str]) -> Expansion:
    """`variables` are the table's columns of mismeasured exposures."""
    table, where = matrix.table, f"the formula {matrix.formula.text!r}"
    polynomials = {
        name: Traced(Polynomial.variable(position, len(variables), table.columns[name]))
        for position, name in enumerate(variables)
    }
    values = matrix.observed()
    transcendental: list[Factor] = []
    for factor in matrix.using(variables):
        factor.check_rowwise()
        try:
            values[factor] = factor.evaluate(table.replace(polynomials))
        except (NotPolynomialError, NotEntireError):
            transcendental.append(factor)

    if transcendental:
        basis = orthonormal_basis(
            matrix.assemble(matrix.observed(), table.rows), matrix.names, where
        )
        design = FunctionDesign(_Evaluator(matrix, variables, basis), slice(0, table.rows))
        not_entire = [f for f in transcendental if not is_entire(f, matrix, variables)]
        highest = (not_entire or transcendental)[0].label
        return Expansion(matrix, design, basis, highest, entire=not not_entire)

    products = [column.product(values) for column in matrix.columns]
    degrees = [p.degree if isinstance(p, Polynomial) else 0 for p in products]
    tracing.check_degree(max(degrees))
    taylor = _collect(products, len(variables), table.rows)
    basis = orthonormal_basis(taylor.terms[0], matrix.names, where)
    to_basis(taylor.terms, basis)
    return Expansion(matrix, taylor, basis, matrix.names[int(np.argmax(degrees))])


def _collect(products: list[Polynomial | Array], variables: int, rows: int) -> TaylorDesign:
    found = {m for p in products if isinstance(p, Polynomial) for m in p.coefficients}
    linear = linear_monomials(variables)
    monomials = (*linear, *sorted(found.difference(linear), key=lambda m: (sum(m), m)))
    if len(monomials) > limits.MONOMIALS:
        raise tracing.too_many_monomials()
    check_cells(len(monomials) * len(products) * rows)
    terms = np.zeros((len(monomials), len(products), rows))
    for column, product in enumerate(products):
        parts = product.coefficients if isinstance(product, Polynomial) else {linear[0]: product}
        for monomial, coefficient in parts.items():
            terms[monomials.index(monomial), column] = coefficient
    return TaylorDesign(terms, monomials)


def is_entire(factor: Factor, matrix: ModelMatrix, variables: Sequence[str]) -> bool:
    table = matrix.table.take(slice(0, 1))
    try:
        factor.evaluate(table.replace({v: Traced(table.columns[v] + 0j) for v in variables}))
    except NotEntireError:
        return False
    return True


@dataclass(frozen=True)
class _Evaluator:
    matrix: ModelMatrix
    variables: Sequence[str]
    basis: Array

    def __call__(self, rows: slice | Array, shift: Array | None) -> Array:
        changes = {}
        if shift is not None:
            for position, name in enumerate(self.variables):
                moved = self.matrix.table.columns[name][rows] + shift[..., position, :]
                changes[name] = Traced(moved) if np.iscomplexobj(moved) else moved
        values = self.matrix.values(rows, changes)
        matrix = self.matrix.assemble(values, self.matrix.table.select(()).take(rows).rows)
        if not np.isfinite(matrix.sum()):
            column = self.matrix.names[np.argwhere(~np.isfinite(matrix))[0, -2]]
            raise FitError(
                f"{column} is undefined at a value that the correction needs. If the error is "
                "additive on the transformed scale, move the transform inside: mis(np.log(a), ...)."
            )
        return self.basis.T @ matrix
