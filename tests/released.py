"""The public names and their parameters, as text.

`python tests/released.py` writes them down for a release that changed them. Earlier files stay.
"""

import inspect
import json

from support import DATA, cohort

import csme

MODULES = (csme, csme.exceptions, csme.families, csme.results, csme.simulation)


def parameters(function):
    """Each one's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def is_ours(kind):
    return kind.__module__.startswith("csme")


def further_results():
    """One of each other kind that a fit of a distribution, a curve or a table returns."""
    data, term = cohort(200).assign(high=lambda d: 1 * (d.y > 2)), "mis(a, var=0.2)"
    line, other = (csme.ols(f"y ~ {term}", own).fit() for own in (data, cohort(200, seed=1)))
    true = csme.distribution(term, data, components=1).fit()
    mediation = csme.mediation(f"y ~ l + {term}", data, "a ~ l", "l").fit()
    return [
        true,
        true.mean(),
        csme.distribution("mis(high, sensitivity=0.9, specificity=0.9)", data).fit(),
        line.relative_curve("a"),
        line.by_quantile("a"),
        csme.mnlogit(f"high ~ {term}", data).fit(),
        mediation,
        mediation.effects(),
        csme.table([line]),
        csme.pool([line, other]),
        csme.pool([line.slope(), other.slope()]),
    ]


def public_interface():
    """By dotted name, the parameters of a function or class; None for anything else."""
    result = csme.doubly_robust("y ~ mis(a, var=0.2) + l", cohort(200), "a ~ l").fit()
    returned = [
        result,
        result.model,
        result.dose_response(),
        result.slope(),
        result.get_prediction(),
        result.diagnostics(),
        result.sensitivity([0.1]),
        csme.ErrorCovariance.from_replicates(cohort(30, 1), {"a": ["a", "a2"]}),
    ]
    returned += further_results()
    # Users get these from csme, and never call their constructors.
    not_constructed = {type(value) for value in returned} - {type(result.model)}
    not_constructed.add(csme.simulation.Study)
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            called = callable(value) and value not in not_constructed
            called &= module is not csme.exceptions
            found[f"{module.__name__}.{name}"] = parameters(value) if called else None
    for value in returned:
        own = [vars(kind) for kind in type(value).__mro__ if is_ours(kind)]
        for name in {name for members in (*own, vars(value)) for name in members}:
            member = inspect.getattr_static(value, name)
            if not name.startswith("_"):
                method = inspect.isfunction(member) or isinstance(
                    member, staticmethod | classmethod
                )
                described = parameters(getattr(value, name)) if method else None
                found[f"{type(value).__name__}.{name}"] = described
    return dict(sorted(found.items()))


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(v)}" for name, v in public_interface().items()]
    with (DATA / f"interface_{csme.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
