"""Catch notation that means something else in a formula than in arithmetic, or in R."""

import ast
import re

import numpy as np

from cc_survival._limits import MOST_CROSSED, check_limit
from cc_survival._messages import warn

QUOTED = re.compile(r"`([^`]+)`|'[^']*'|\"[^\"]*\"")

_ON_THE_WHOLE = (ast.In, ast.NotIn, ast.Is, ast.IsNot)

# What R's names are here.
FROM_R = {
    "ns": "rcs(x, 4), or cr(x, df=3, constraints='center')",
    "pspline": "bs(x, df=4)",
    "factor": "C(x)",
    "as_factor": "C(x)",
    "as_numeric": "I(x.cat.codes) for the order of categories, or I(1 * x)",
    "relevel": "C(x, contr.treatment('reference'))",
    "strata": "fit(..., strata='x'), outside the formula",
    "cluster": "fit(..., cluster_col='x'), outside the formula",
    "ifelse": "np.where(condition, a, b)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "offset": "not supported: fit the column as a covariate",
    "mean": "x.mean()",
    "median": "x.median()",
    "sd": "x.std(), or per_sd(x) for the cohort's",
    "quantile": "x.quantile(0.9)",
    "sqrt": "np.sqrt(x)",
    "cut": "pd.cut(x, [0, 1, 2])",
    "c": "a list, such as [1, 2]",
    "TRUE": "True",
    "FALSE": "False",
}


def check_operators(formula: str) -> None:
    """Warn of ``age**2`` outside a function, where a power only crosses terms; refuse huge ones."""
    masked = QUOTED.sub(lambda found: "x" * len(found[0]), formula)
    if "%in%" in masked:
        raise ValueError("The formula uses R's %in%. Here that is I(x.isin([...])).")
    masked = re.sub(r"\[[^][()]*\]", lambda found: "x" * len(found[0]), masked)
    inner = r"\([^()]*\)|\{[^{}]*\}"

    def hide(found: re.Match[str]) -> str:
        _warn_of_precedence(found[0], formula[slice(*found.span())])
        called = re.search(r"\w$", found.string[: found.start()]) or found[0][0] == "{"
        is_sum = not called and re.search(r"[+*#]\s*[^\d\s.*]", found[0])
        return ("#" if is_sum else "x") * len(found[0])

    while (reduced := re.sub(inner, hide, masked)) != masked:
        masked = reduced
    for power in re.findall(r"#\s*(?:\^|\*\*)\s*(\d+)", masked):
        check_limit("The power of a sum of terms", int(power), MOST_CROSSED, "Write the terms out.")
    crossed = max(term.replace("**", "").count("*") + 1 for term in masked.split("+"))
    check_limit("The number of terms crossed by *", crossed, MOST_CROSSED, "Write the terms out.")
    _warn_of_self_product(masked, formula)
    if found := re.search(r"([^\W\d][\w.]*)\s*(?:\^|\*\*)\s*(\d+)", masked):
        base = formula[slice(*found.span(1))]
        warn(
            f"In a formula {formula[slice(*found.span())]} is just {base}, since a power there "
            f"crosses terms. For the number, write I({base}**{found[2]})."
        )


def _warn_of_self_product(masked: str, formula: str) -> None:
    for found in re.finditer(r"(?=(?<![\w.])([^\W\d][\w.]*)\s*[*:]\s*([\w.]+)(?!#))", masked):
        first, second = (formula[slice(*found.span(k))] for k in (1, 2))
        if first == second:
            warn(
                f"In a formula {first} crossed with itself is just {first}. For its square, write "
                f"I({first}**2)."
            )


def _warn_of_precedence(masked: str, written: str) -> None:
    if any(re.search(r"[&|]", own) and re.search(r"[<>]|[=!]=", own) for own in masked.split(",")):
        warn(
            f"In {written} the & or | is worked out before the comparison, as in Python and not as "
            "in R. Put brackets around each comparison, as in I((age > 50) & smoker)."
        )


def refuse_slips(node: ast.AST) -> None:
    """Refuse Python that drops one of its values. Columns are placeholders by now."""
    joined = node.values if isinstance(node, ast.BoolOp) else []
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd):
        joined = [node.left, node.right]
    if joined and all(isinstance(own, ast.Constant) for own in joined):
        raise ValueError(
            f"In a formula {ast.unparse(node)} is one value. To match any of them, "
            "write I(x.isin([...]))."
        )
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], _ON_THE_WHOLE):
        whole = node.left if isinstance(node.ops[0], ast.Is | ast.IsNot) else node.comparators[0]
        if isinstance(whole, ast.Name) and whole.id.startswith("_cc"):
            raise ValueError(
                "In a formula Python's 'in' and 'is' look at a whole column, not at each row. Use "
                "x == value, x.isin([...]), x.isna() or x.str.contains(text)."
            )
    if not isinstance(node, ast.Call) or len(node.args) < 2 or "_cc" not in ast.unparse(node):
        return
    name = ast.unparse(node.func)
    if name in ("max", "min"):
        raise ValueError(
            f"In a formula Python's {name}() cannot compare row by row. Use np.{name}imum(a, b)."
        )
    function = getattr(np, name.removeprefix("np."), None) if name.startswith("np.") else None
    if isinstance(function, np.ufunc) and len(node.args) > function.nin:
        remedy = f"Nest the calls, as in {name}(a, {name}(b, c))."
        raise ValueError(
            f"In a formula {name}() would ignore its last argument. "
            + (remedy if function.nin > 1 else "It takes one.")
        )


def warn_if_pooled(node: ast.AST) -> None:
    """Warn if what gave one number for everyone is a function of a list of columns."""
    first = next(iter(getattr(node, "args", ())), None)
    if isinstance(first, ast.List | ast.Tuple) and "_cc" in ast.unparse(first):
        warn(
            "In a formula a function of a list of columns, such as np.mean([a, b]), is one number "
            "for everyone. For each person's own, add axis=0."
        )
