"""The real data sets."""

from importlib.resources import files

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    """Read a CSV file that is shipped with the package."""
    with (files("cc_survival.datasets") / "data" / name).open("rb") as file:
        return pd.read_csv(file)


def load_wilms() -> pd.DataFrame:
    """Load the roster of the third and fourth National Wilms Tumor Studies.

    There are 4,028 children, 571 relapses and a subcohort of 668. The central laboratory's
    histology plays the expensive covariate; it is known for everyone, so that any design can be
    compared with the whole cohort.

    The data are those of the National Wilms Tumor Study Group, as published by Breslow and
    Chatterjee (1999), recoded from ``nwtco`` in R's survival package.

    Returns
    -------
    DataFrame
        ``id``; ``entry`` (zero), ``time`` (days) and ``event`` (relapse); ``subcohort``;
        ``stratum`` (the local hospital's histology: 1 favourable, 2 unfavourable); ``stage2``,
        ``stage3`` and ``stage4``; ``unfavourable`` (the central histology); ``age`` (years).
    """
    return _read("wilms.csv")


def load_burn() -> pd.DataFrame:
    """Load the 154 burn patients of Ichida et al. (1993).

    The data are ``burn`` in R's KMsurv package, from Klein and Moeschberger's textbook.

    Returns
    -------
    DataFrame
        ``Obs`` (row number); ``Z1`` (1 for body cleansing, 0 for routine bathing); ``Z2``
        (female); ``Z3`` (white); ``Z4`` (percentage of the body burned); ``Z5`` to ``Z10``
        (burns of the head, buttock, trunk, upper leg, lower leg and respiratory tract); ``Z11``
        (type of burn); and days with event indicators for excision (``T1``, ``D1``),
        prophylactic antibiotics (``T2``, ``D2``) and staphylococcal infection (``T3``, ``D3``).
    """
    return _read("burn.csv")
