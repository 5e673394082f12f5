"""Write the API reference from the docstrings, whose examples run as tests."""

import functools
import inspect
import re
import textwrap
from pathlib import Path

import lexis

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
INTRODUCTION = """# API reference

These names are the public interface. The page is made from the docstrings by `make docs`.

The examples assume `lexis`, `np` and `pd`, and that `lx` is the lung cancer follow-up made under
[`Lexis`](#lexis).
"""
SECTIONS = {
    "Follow-up": "Lexis to_years to_dates",
    "Person-time tables": "tabulate smr standardize rate_ratios",
    "Rate models": "poisson PoissonFit ns bs fp band compare reproduce_cox",
    "Cox models": "cox CoxFit case_cohort risk_sets clogit ConditionalFit",
    "Non-parametric curves and tests": "nelson_aalen kaplan_meier life_table aalen_johansen "
    "length_of_stay "
    "quantiles mean_count logrank gray_test ghosh_lin_test",
    "Multi-state predictions": "MultiState occupancy",
    "Onset seen at visits": "interval_censored IntervalCensoredFit VisitRateFit",
    "Marginal models": "fine_gray ghosh_lin aalen_additive pseudo_values pseudo_regression "
    "pseudo_residuals FineGrayFit GhoshLinFit AalenFit PseudoFit",
    "Adjusted risks": "g_formula",
    "Target trials": "inverse_probability_weights clone_censor_weight sequential_trials "
    "matched_cohort weight_summary",
    "Against a population": (
        "ReferenceRates relative_survival crude_probabilities expected_survival years_lost"
    ),
    "Age, period and cohort": "age_period_cohort AgePeriodCohortFit population_time",
    "Multiple imputation": "pool PooledFit",
    "Reporting": "describe format_estimates grid",
    "Plots": " ".join(f"plot.{name}" for name in lexis.plot.__all__),
    "Data and files": " ".join(f"datasets.{name}" for name in lexis.datasets.__all__)
    + " read_table load read_epi",
    "Large cohorts": "Partitioned set_threads",
    "Tests, errors and warnings": "TestResult LexisError LexisWarning",
}


def page():
    """The whole reference, as Markdown."""
    contents = [
        f"| {title} | " + ", ".join(f"[`{n}`](#{_anchor(n)})" for n in names.split()) + " |"
        for title, names in SECTIONS.items()
    ]
    parts = [INTRODUCTION + "\n| Topic | Names |\n| --- | --- |\n" + "\n".join(contents)]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts += _entry(name)
    return "\n\n".join(parts) + "\n"


def _anchor(name):
    return name.replace(".", "").lower()


def _lookup(name):
    return functools.reduce(getattr, name.split("."), lexis)


@functools.cache
def _homes():
    """The heading under which each name is described. A shared member has its first class's."""
    homes, first = {}, {}
    for name in " ".join(SECTIONS.values()).split():
        homes[name] = name
        if inspect.isclass(thing := _lookup(name)) and not issubclass(thing, BaseException):
            for member, value in _members(thing).items():
                homes[f"{name}.{member}"] = first.setdefault(value, f"{name}.{member}")
    return homes


def _entry(name):
    """A function, or a class with its members."""
    thing = _lookup(name)
    is_result = inspect.isclass(thing) and name.endswith(("Fit", "Result", "Error", "Warning"))
    parts = [f"### {name}", *([] if is_result else [_signature(name, thing)])]
    parts += _docstring(thing, name)
    if not inspect.isclass(thing) or issubclass(thing, BaseException):
        return parts
    shared = []
    for member in _members(thing):
        if (first := _homes()[f"{name}.{member}"]) != f"{name}.{member}":
            shared.append(f"[`{member}`](#{_anchor(first)})")
            continue
        parts.append(f"#### {first}")
        if callable(method := getattr(thing, member)):
            parts.append(_signature(member, method))
        parts += _docstring(method, first)
    return parts + ([f"`{name}` also has {', '.join(shared)}."] if shared else [])


def _members(kind):
    """The public methods and properties, in the order of the source, the class's own first."""
    members = {}
    for base in kind.__mro__[:-1]:
        for name, value in vars(base).items():
            if not name.startswith("_") and hasattr(value, "__get__"):
                members.setdefault(name, value)
    return members


def _signature(name, function):
    signature = inspect.signature(function)
    plain = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = f"{name}{signature.replace(parameters=plain, return_annotation=signature.empty)}"
    return f"```py\n{textwrap.fill(text, 96, subsequent_indent='    ')}\n```"


def _docstring(thing, name):
    """A NumPy docstring as Markdown blocks."""
    summary, *sections = re.split(
        r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing), flags=re.MULTILINE
    )
    parts = [_prose(summary)]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{text.strip()}\n```")
        elif title in ("Parameters", "Attributes"):
            items = [f"- `{n}`: {_prose(' '.join(d.split()))}" for n, d in _entries(text)]
            parts.append("\n".join(items))
        elif title == "See Also":
            parts += ["**See also**", "\n".join(_see_also(text, name))]
        elif title == "References" and text.startswith(".. ["):
            works = [" ".join(f"{line} {rest}".split()[1:]) for line, rest in _entries(text)]
            parts += ["**References**", "\n".join(f"- {_prose(work)}" for work in works)]
        else:
            parts.append(f"**{title}.** {_prose(text)}")
    return parts


def _entries(text):
    """Each line that is not indented, with the indented lines under it."""
    return re.findall(r"^(\S.*)\n((?:(?: +.*)?\n)*)", text.strip() + "\n", re.MULTILINE)


def _see_also(text, owner):
    """List items from lines of the form ``name, name : why``."""
    for line, rest in _entries(text):
        names, _, why = f"{line} {rest}".partition(":")
        links = ", ".join(_link(name.strip(), owner) for name in names.split(","))
        yield f"- {links}: {_prose(' '.join(why.split()))}" if why.strip() else f"- {links}"


def _link(name, owner):
    """A link to a public name. In a class or in `plot`, a neighbour may go by its last part."""
    for meant in (name.removeprefix("lexis."), f"{owner.split('.')[0]}.{name}"):
        if meant in _homes():
            return f"[`{name}`](#{_anchor(_homes()[meant])})"
    raise ValueError(f"The See Also of {owner} has {name!r}, which is not a public name.")


def _prose(text):
    paragraphs = text.strip().replace("``", "`").replace("]_", "]").split("\n\n")
    return "\n\n".join(f"```text\n{p}\n```" if p.startswith("===") else p for p in paragraphs)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
