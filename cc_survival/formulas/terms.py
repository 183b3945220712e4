"""A formula that has been read: its terms, the columns of each, and the values that it names.

Once it is in this form, nothing reads its text again. Tools change a model by adding and removing
terms.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from cc_survival._types import ColumnName, Label
from cc_survival.formulas.frozen import without_unnamed_columns


def column_placeholder(position: int) -> str:
    """Return the name by which a factor's code refers to one of its columns."""
    return f"_column{position}_"


@dataclass(frozen=True, eq=False)
class Factor:
    """One of the things that a term multiplies: a column, a Python expression or a number.

    Attributes
    ----------
    text : str
        As it was written. Coefficients are named after it.
    kind : {"column", "python", "literal"}
    columns : tuple
        The columns of the data that it reads.
    code : str
        The expression, with a `column_placeholder` for each column.
    values : mapping
        What the other names of the `code` stood for when it was read, frozen.
    function : str
        The outermost function, such as ``"C"`` or ``"rcs"``, if there is one.
    categorical_columns : tuple
        The columns that it wraps in ``C()``.
    words : tuple of str
        The attributes and text in the expression.
    has_power : bool
        Whether the expression raises something to a power.
    """

    text: str
    kind: Literal["column", "python", "literal"]
    columns: tuple[ColumnName, ...] = ()
    code: str = ""
    values: Mapping[str, Any] = field(default_factory=dict)
    function: str = ""
    categorical_columns: tuple[ColumnName, ...] = ()
    words: tuple[str, ...] = ()
    has_power: bool = False

    @classmethod
    def of_column(cls, name: ColumnName) -> Self:
        """Return a column as it is."""
        return cls(str(name), "column", (name,))

    def without_unnamed_columns(self) -> Self:
        """Return the factor with its frozen frames cut down, or itself if it has none."""
        values = without_unnamed_columns(self.values, self.words) if self.values else None
        return self if values is None else replace(self, values=values)


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors. It has a coefficient for each column that it makes."""

    factors: tuple[Factor, ...]

    @classmethod
    def of_column(cls, name: ColumnName) -> Self:
        """Return a column as it is."""
        return cls((Factor.of_column(name),))

    @classmethod
    def of_quantiles(cls, name: ColumnName, n_groups: int) -> Self:
        """Return the term ``quantiles(name, n_groups)``."""
        text = f"quantiles({name}, {n_groups})"
        code = f"quantiles({column_placeholder(0)}, {n_groups})"
        return cls((Factor(text, "python", (name,), code, function="quantiles"),))

    @classmethod
    def of_function(cls, text: str, name: ColumnName, function: Callable[[Any], Any]) -> Self:
        """Return one of this package's functions of a numeric column, under the label `text`."""
        code = f"_function_(I({column_placeholder(0)}))"
        return cls((Factor(text, "python", (name,), code, {"_function_": function}),))

    @property
    def label(self) -> str:
        """The term as tables show it."""
        texts = (factor.text for factor in self.factors)
        return ":".join(f"`{text}`" if ":" in text else text for text in texts)

    @property
    def columns(self) -> list[ColumnName]:
        """The columns of the data that it reads."""
        return _in_order(name for factor in self.factors for name in factor.columns)

    @property
    def is_interaction(self) -> bool:
        """Whether it has several factors."""
        return len(self.factors) > 1

    def is_same(self, other: "Term") -> bool:
        """Tell whether two terms have the same factors, in any order."""
        return {factor.text for factor in self.factors} == {factor.text for factor in other.factors}


@dataclass(frozen=True)
class Subgroups:
    """A different slope of one term in each group of a column.

    Attributes
    ----------
    term : Term
        It must have one coefficient, which is then its slope in the first group.
    column, levels
        The column of the groups, and its labels.
    with_main_effect : tuple of int
        The positions in `levels` of the groups that need a coefficient of their own.
    """

    term: Term
    column: ColumnName
    levels: tuple[Label, ...]
    with_main_effect: tuple[int, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Formula:
    """The terms of a model.

    Attributes
    ----------
    terms : tuple of Term
    text : str, optional
        As it was written. Only messages use it.
    only_adds_columns : bool
        Whether every term is a bare column, so that formulaic is not needed to encode it.
    has_intercept : bool
        False after ``- 1``, which gives the first categorical a column for each of its levels.
    treatment : optional
        A binary column that comes before the terms.
    subgroups : Subgroups, optional
        Coefficients that come after them.
    """

    terms: tuple[Term, ...]
    text: str | None = None
    only_adds_columns: bool = False
    has_intercept: bool = True
    treatment: ColumnName | None = None
    subgroups: Subgroups | None = None

    @classmethod
    def of_columns(cls, names: Iterable[ColumnName], text: str | None = None) -> Self:
        """Return the sum of some columns."""
        return cls(tuple(map(Term.of_column, names)), text, only_adds_columns=True)

    def __str__(self) -> str:
        return self.text or " + ".join(term.label for term in self.terms) or "1"

    def __repr__(self) -> str:
        return repr(str(self))

    @property
    def all_terms(self) -> list[Term]:
        """The terms, with those of the treatment and the subgroups."""
        terms = list(self.terms)
        if self.treatment is not None:
            terms.insert(0, Term.of_column(self.treatment))
        if self.subgroups is not None:
            group = Factor.of_column(self.subgroups.column)
            terms.append(Term((*self.subgroups.term.factors, group)))
        return terms

    @property
    def columns(self) -> list[ColumnName]:
        """The columns of the data that it reads, in the order of their first use."""
        factors = [factor for term in self.all_terms for factor in term.factors]
        return _in_order([name for factor in factors for name in factor.columns])

    @property
    def categorical_columns(self) -> list[ColumnName]:
        """The columns that it takes as categories, whatever their type."""
        factors = (factor for term in self.terms for factor in term.factors)
        wrapped_in_c = [name for factor in factors for name in factor.categorical_columns]
        return _in_order(wrapped_in_c + self.grouping_columns)

    @property
    def grouping_columns(self) -> list[ColumnName]:
        """The column of the subgroups, if there are any."""
        return [] if self.subgroups is None else [self.subgroups.column]

    def with_terms(self, terms: Sequence[Term]) -> Self:
        """Return the formula with other terms. Of two that are the same, the first stays."""
        kept: list[Term] = []
        for term in terms:
            if not any(term.is_same(other) for other in kept):
                kept.append(term)
        bare = all(not term.is_interaction and term.factors[0].kind == "column" for term in kept)
        return replace(
            self, terms=tuple(kept), text=None, only_adds_columns=bare and self.has_intercept
        )

    def with_treatment(self, name: ColumnName) -> Self:
        """Return the formula with a treatment first, whether or not it was among the terms."""

        def is_treatment(term: Term) -> bool:
            factor = term.factors[0]
            as_it_is = factor.kind == "column" or factor.code == f"C({column_placeholder(0)})"
            return not term.is_interaction and factor.columns == (name,) and as_it_is

        others = tuple(term for term in self.terms if not is_treatment(term))
        if any(name in term.columns for term in others):
            raise ValueError(
                f"The formula uses the treatment {name!r} inside another term, but it can only "
                "rescale time. Remove that term."
            )
        return replace(self, terms=others, treatment=name)

    def without_unnamed_columns(self) -> Self:
        """Return the formula with its frozen frames cut down, or itself if it has none."""
        factors = {factor for term in self.terms for factor in term.factors}
        cut_down = {factor: factor.without_unnamed_columns() for factor in factors}
        if all(new is old for old, new in cut_down.items()):
            return self
        terms = (Term(tuple(cut_down[factor] for factor in term.factors)) for term in self.terms)
        return replace(self, terms=tuple(terms))


def _in_order(names: Iterable[ColumnName]) -> list[ColumnName]:
    """Return the distinct names, in the order in which they first come."""
    return list(dict.fromkeys(names))
