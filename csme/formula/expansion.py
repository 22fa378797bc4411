"""A model matrix as a function of the mismeasured variables, about their measured values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from csme import limits
from csme.algebra import Array, gather, select
from csme.algebra.basis import orthonormal_basis, to_basis
from csme.algebra.design_matrices import Design, FunctionDesign, TaylorDesign
from csme.algebra.polynomials import Monomial, Polynomial, linear_monomials
from csme.algebra.terms import Terms, orthogonal
from csme.algebra.variants import Variants
from csme.exceptions import FitError, InputError
from csme.formula import tracing
from csme.formula.factors import Factor
from csme.formula.frames import Column, Table
from csme.formula.matrix import ModelMatrix, check_cells
from csme.formula.tracing import NotEntireError, NotPolynomialError, Traced
from csme.formula.true_levels import TrueLevels


@dataclass(frozen=True)
class Expansion:
    """A model matrix as a function of the mismeasured variables.

    Each of the `designs` is a function of the continuous `variables`, at one assignment of the
    `true_levels`. They are in an orthonormal working basis: the reported coefficients are `basis`
    times their own. It is `entire` if every term can be evaluated at complex values.
    """

    matrix: ModelMatrix
    variables: Sequence[str]
    true_levels: TrueLevels
    designs: Variants[Design]
    basis: Array
    highest: str
    """The column or factor that is furthest from linear, for messages."""
    entire: bool = True

    @property
    def design(self) -> Design:
        """The design at the labels as they were recorded."""
        return self.designs[()]

    @property
    def has_noise(self) -> bool:
        """Whether any of its terms has a continuous error."""
        return bool(self.matrix.using(self.variables))

    @cached_property
    def spans_constant(self) -> bool:
        """Whether a sum of the columns is one. The basis must be orthonormal over all rows."""
        means = self.design.at().mean(axis=1)
        return bool(abs(means @ means - 1) < 1e-11)

    def along(self, directions: Array) -> Variants[Design]:
        """Return the designs projected on some `directions`, which are (columns, directions)."""

        def moved(design: Design) -> Design:
            if isinstance(design, TaylorDesign):
                return _in_basis(design, directions, directions.T @ design.at())
            return replace(design, function=lambda *where: directions.T @ design.function(*where))

        return self.designs.map(moved)

    @cached_property
    def directions_of_error(self) -> Array:
        """The orthonormal (columns, directions) along which alone an error moves the design."""
        return np.asarray(np.linalg.qr(self.basis.T[:, self.mismeasured])[0])

    @cached_property
    def mismeasured(self) -> Array:
        """A mask of the columns that an error moves."""
        return self.matrix.involving([*self.variables, *self.true_levels.columns])

    @cached_property
    def measured(self) -> Array:
        """The design at the measured values."""
        return self.design.at()

    def along_error(self, rows: slice | Array) -> TaylorDesign:
        """Return some rows' design as linear in its moves along the `directions_of_error`."""
        first, directions = select(self.measured, rows), self.directions_of_error.T
        others = [(direction[:, None], np.ones((1, first.shape[1]))) for direction in directions]
        return TaylorDesign(Terms.of(first, others), tuple(linear_monomials(len(others))))


def expand(
    matrix: ModelMatrix,
    variables: Sequence[str],
    true_levels: TrueLevels,
    basis: Array | None = None,
) -> Expansion:
    """Return a model matrix as a function of the continuous `variables` and the true levels.

    A polynomial is multiplied out once, and any other design is evaluated anew at each shift.
    Unless a `basis` is given, it takes one that is orthonormal over all rows.
    """
    table, where = matrix.table, f"the formula {matrix.formula.text!r}"
    for factor in matrix.using([*variables, *true_levels.columns]):
        factor.check_rowwise()
    polynomials = _as_polynomials(table, variables)
    used = matrix.formula.columns
    copies = math.prod(len(own) for name, own in true_levels.columns.items() if name in used)

    transcendental = [f for f in matrix.using(variables) if not _is_polynomial(f, table, variables)]
    if transcendental:
        if basis is None:
            basis = orthonormal_basis(matrix.as_measured(), matrix.names, where)
        evaluated = partial(_function_design, matrix, variables, basis)
        not_entire = [f for f in transcendental if not is_entire(f, matrix, variables)]
        highest = (not_entire or transcendental)[0].label
        designs = true_levels.tabulate(evaluated, used, table.rows)
        return Expansion(matrix, variables, true_levels, designs, basis, highest, not not_entire)

    degrees: list[int] = []

    def collected(labels: Mapping[str, Column]) -> TaylorDesign:
        """Return the polynomial design at these true labels, and note each column's degree."""
        values = matrix.values(slice(None), {**polynomials, **labels})
        products = [column.product(values) for column in matrix.columns]
        degrees[:] = [p.degree if isinstance(p, Polynomial) else 0 for p in products]
        tracing.check_degree(max(degrees))
        taylor = _collect(products, len(variables), table.rows, copies)
        if labels and not np.isfinite((first := taylor.at()).sum()):
            column = matrix.names[np.argwhere(~np.isfinite(first))[0, 0]]
            raise InputError(
                f"{column} is undefined at one of the levels that a row may truly have."
            )
        return taylor

    taylors = true_levels.tabulate(collected, used, table.rows)
    if basis is None:
        basis = orthonormal_basis(taylors[()].at(), matrix.names, where)
    designs = taylors.map(lambda taylor: _in_basis(taylor, basis, to_basis(taylor.at(), basis)))
    highest = matrix.names[int(np.argmax(degrees))]
    return Expansion(matrix, variables, true_levels, designs, basis, highest)


def _as_polynomials(table: Table, variables: Sequence[str]) -> dict[str, Traced]:
    """Return each mismeasured variable as a polynomial in the shift d: its measured value + d."""
    return {
        name: Traced(Polynomial.variable(position, len(variables), table.columns[name]))
        for position, name in enumerate(variables)
    }


def _is_polynomial(factor: Factor, table: Table, variables: Sequence[str]) -> bool:
    """Whether a factor is a polynomial in the mismeasured variables, as tried on the first row."""
    first = table.take(slice(0, 1))
    try:
        factor.evaluate(first.replace(_as_polynomials(first, variables)))
    except (NotPolynomialError, NotEntireError):
        return False
    return True


def _collect(
    products: list[Polynomial | Array], variables: int, rows: int, copies: int
) -> TaylorDesign:
    """Return the design whose columns are these polynomials, with their terms gathered by monomial.

    It refuses one that would be too large, counting the `copies` of it at other true levels.
    """
    found = {m for p in products if isinstance(p, Polynomial) for m in p.coefficients}
    linear = linear_monomials(variables)
    monomials = (*linear, *sorted(found.difference(linear), key=lambda m: (sum(m), m)))
    if len(monomials) > limits.MONOMIALS:
        raise tracing.too_many_monomials()
    check_cells(len(monomials) * len(products) * rows * copies)
    first, identity = np.empty((len(products), rows)), np.eye(len(products))
    by_monomial: dict[Monomial, dict[int, Array]] = {monomial: {} for monomial in monomials}
    for column, product in enumerate(products):
        parts = product.coefficients if isinstance(product, Polynomial) else {linear[0]: product}
        for monomial, coefficient in parts.items():
            by_monomial[monomial][column] = coefficient
        first[column] = parts[linear[0]]
    others = [
        (identity[:, list(own)], gather(list(own.values()), rows))
        for own in (by_monomial[monomial] for monomial in monomials[1:])
    ]
    return TaylorDesign(Terms.of(first, others), monomials)


def _in_basis(design: TaylorDesign, change: Array, first: Array) -> TaylorDesign:
    """Return the design times the matrix `change`, given its `first` term so multiplied."""
    others = [orthogonal(change.T @ matrix, features) for matrix, features in design.terms.others]
    return replace(design, terms=Terms.of(first, others))


def is_entire(factor: Factor, matrix: ModelMatrix, variables: Sequence[str]) -> bool:
    """Whether a factor's code uses only operations that extend to all complex values."""
    table = matrix.table.take(slice(0, 1))
    try:
        factor.evaluate(table.replace({v: Traced(table.columns[v] + 0j) for v in variables}))
    except NotEntireError:
        return False
    return True


def _function_design(
    matrix: ModelMatrix, variables: Sequence[str], basis: Array, labels: Mapping[str, Column]
) -> Design:
    """Return a design that runs the formula's code anew at each shift, with these true `labels`."""

    def at(rows: slice | Array, shift: Array | None) -> Array:
        """Return the design of some rows in the working basis, with their exposures shifted."""
        changes = {name: column[rows] for name, column in labels.items()}
        if shift is not None:
            for position, name in enumerate(variables):
                moved = matrix.table.columns[name][rows] + shift[..., position, :]
                changes[name] = Traced(moved) if np.iscomplexobj(moved) else moved
        count = matrix.table.count(rows)
        design = matrix.assemble(matrix.values(rows, changes), count)
        if not np.isfinite(design.sum()):
            column = matrix.names[np.argwhere(~np.isfinite(design))[0, -2]]
            raise FitError(
                f"{column} is undefined at a value that the correction needs. If the error is "
                "additive on the transformed scale, move the transform inside: mis(np.log(a), ...)."
            )
        return basis.T @ design

    return FunctionDesign(at, slice(0, matrix.table.rows))
