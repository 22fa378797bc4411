"""The sizes past which csme refuses a model, before it allocates anything."""

COLUMNS = 2_000
"""Columns of one design matrix."""

DEGREE = 10
"""Degree of a term in the mismeasured variables."""

MONOMIALS = 200
"""Distinct products of powers of the mismeasured variables in one design."""

QUADRATURE_NODES = 5_000
"""Nodes of one quadrature rule, over all its variables."""

TRUE_VARIABLES = 3
"""Continuous variables that a likelihood sums over. An episodic one counts as two."""

ARRAY_CELLS = 2_000_000_000
"""Numbers in a design with its derivatives, or in the Monte Carlo draws."""

DOSES = 100_000
"""Rows of a grid of doses."""

ERROR_LEVELS = 250
"""Levels of `by=`, each with an error size of its own."""

READINGS = 400
"""Readings that are used of one unit in long format."""

READING_CELLS = 10_000_000
"""Those readings times the rows that are fitted. Past it, each unit gives fewer, down to ten."""

VALIDATION_ROWS = 10_000_000
"""Rows that the counts in `validation_data` stand for."""

DOMAINS = 100
"""Levels by which a distribution's statistics are asked for."""

TREATMENT_LEVELS = 250
"""Levels of a treatment that has a propensity model, each with coefficients of its own."""

COPIES = 64
"""Copies of a row: the product of the misclassified variables' numbers of levels, and of those of
each logit model of weights that has a continuous mismeasured term."""

VALIDATED_LEVELS = 16
"""Levels whose rates are estimated: of each variable, and of all that are raked together."""

TIMES = 1_000
"""Times at which risks or survival curves are asked for."""
