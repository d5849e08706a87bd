"""The ways to split a study, by the names of `--split`. Any other name is a column's."""

from typing import Any

from jaxstress.registry import Registry

SCHEMES: Registry[Any] = Registry(
    "split",
    "evaluation.splits:Scheme",
    {
        "subject": "evaluation.splits:LeaveOneSubjectOut",
        "subject-slices": "evaluation.splits:ValidateOnSlices",
        "study": "evaluation.splits:LeaveOneGroupOut",
        "k-fold": "evaluation.splits:KFold",
    },
    objects=True,
)
