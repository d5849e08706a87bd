"""The shipped models where there is no ground truth: at work, through days and nights, in exercise.

Each `list_` function takes the folder that holds the studies, and gives predictions by their title.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxstress

WRIST, HEART = "pretrained:wrist", "pretrained:heart"


def summarise(rows: pd.DataFrame) -> dict[str, float]:
    """The share of slices in state `ok`, and the shares of those and of all called stress there."""
    is_ok = rows.state == "ok"
    is_stress = is_ok & (rows.predicted == "stress")
    return {"ok": is_ok.mean(), "of_ok": is_stress[is_ok].mean(), "of_all": is_stress.mean()}


def list_nurses_work(folder: Path) -> dict[str, pd.DataFrame]:
    """The time that no nurse reported on, and each one's stillest and busiest quarters of it."""
    study = jaxstress.read_study(folder / "Nurses" / "study.csv")
    rows = jaxstress.predict(WRIST, study)
    movement = jaxstress.extract_features(study, jaxstress.Settings(sensors="acc"))
    rows["movement"], times = movement["wrist_acc.movement_60s"], pd.to_datetime(rows.time)
    is_reported = np.zeros(len(rows), bool)
    for each in pd.read_csv(folder / "Nurses" / "reports.csv").itertuples():
        span = pd.Timestamp(each.start), pd.Timestamp(each.end)
        is_reported |= (rows.subject == each.subject) & times.between(*span)
    work = rows[~is_reported]
    scored = work[work.state == "ok"]
    rank = scored.groupby("subject").movement.rank(pct=True)
    return {
        "Nurses' unreported work": work,
        "Its stillest quarter": scored[rank <= 0.25],
        "Its busiest quarter": scored[rank > 0.75],
        "Each nurse's first hour": work[rows.groupby("subject").cumcount()[~is_reported] < 600],
    }


def list_days_and_nights(folder: Path) -> dict[str, pd.DataFrame]:
    rows = jaxstress.predict(HEART, folder / "MMASH")
    return {
        "MMASH's days": rows[rows.label == "day"],
        "MMASH's nights": rows[rows.label == "in-bed"],
    }


def list_cycling(folder: Path) -> dict[str, pd.DataFrame]:
    rows = jaxstress.predict(WRIST, folder / "Hongn" / "exercise.csv")
    return {"Cycling, with its pauses": rows[rows.label != ""]}


def list_treadmill(folder: Path) -> dict[str, pd.DataFrame]:
    rows = jaxstress.predict(WRIST, folder / "FatigueSet")
    return {"A treadmill": rows[rows.condition.str.startswith("exercise")]}
