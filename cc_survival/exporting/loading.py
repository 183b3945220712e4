"""Read an exported file, or say what is wrong with it."""

import json
from os import PathLike
from pathlib import Path

from cc_survival.exporting.layout import FORMAT, faulty_field
from cc_survival.exporting.model import ExportedModel

_REMEDY = "Get another copy, or export the model again."


def load_model(path: str | PathLike[str]) -> ExportedModel:
    """Read a risk model that a fitter's `export` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    model
        It has `predict`, `predict_survival_function`, `predict_cumulative_incidence` and
        `predict_absolute_risk`, which are called as the fitter's are but give no limits. It also
        has `params_`, `variance_matrix_`, and the `precision_` of its risks.

    Raises
    ------
    ValueError
        If the file is damaged, or was written in a newer format.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, load_model
    >>> from cc_survival.datasets import load_wilms
    >>> cox = CaseCohortCoxFitter(CaseCohort("subcohort", stratum_col="stratum"))
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> with TemporaryDirectory() as folder:
    ...     cox.export(f"{folder}/model.json")
    ...     model = load_model(f"{folder}/model.json")
    >>> model.predict_absolute_risk({"unfavourable": 1, "age": 3}, 0, 1000).shape
    (1, 1)
    """
    name = repr(str(path))
    try:
        contents = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The file {name} is damaged, or is not JSON. {_REMEDY}") from error

    number = contents.get("format") if isinstance(contents, dict) else None
    if type(number) is not int or number < 1:
        raise ValueError(
            f"The file {name} has no format number, so it is damaged or is not an exported "
            f"model. {_REMEDY}"
        )
    if number > FORMAT:
        raise ValueError(
            f"The file {name} has format {number}, and this release reads formats up to {FORMAT}. "
            "Upgrade cc_survival."
        )
    try:
        field = faulty_field(contents)
    except RecursionError:  # only a term's expression can be nested without end
        field = "causes"
    if field is not None:
        raise ValueError(
            f"The file {name} is damaged: its field {field!r} is missing, malformed or unknown. "
            f"{_REMEDY}"
        )
    return ExportedModel(contents)
