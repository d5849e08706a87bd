"""One sensor's features in the place of another's, so that both learn from the same people."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxstress.errors import choose
from jaxstress.features.schema import Sensor
from jaxstress.features.sets import FeatureSet
from jaxstress.features.table import FeatureTable


def with_stand_ins(table: FeatureTable, pairs: Sequence[str], features: FeatureSet) -> FeatureTable:
    """For each `GIVER=TAKER`, the giver's features of the same names go to the taker.

    That happens in the recordings which lack the taker. Its other features are missing there. A
    taker that is named for a kind may be one that no recording has.
    """
    takers = {pair.split("=", 1)[1].strip() for pair in pairs} - {s.name for s in table.sensors}
    added = (Sensor(kind, kind, features.features(kind)) for kind in takers & {*features.kinds})
    table = FeatureTable.join(table.recordings, sorted([*table.sensors, *added]))
    places = {each.name: place for place, each in enumerate(table.sensors)}
    columns = {name: place for place, name in enumerate(table.columns)}
    values, present, reasons = (
        each.copy() for each in (table.values, table.present, table.reasons)
    )
    for pair in pairs:
        giver, taker = (choose("sensor", name.strip(), places) for name in pair.split("=", 1))
        names = (table.sensors[giver].name, table.sensors[taker].name)
        lacks = np.array([names[1] not in each.sensors for each in table.recordings])
        rows = lacks[table.recording] & table.present[:, giver]
        for feature in table.sensors[taker].features:
            if (source := columns.get(f"{names[0]}.{feature.name}")) is not None:
                values[rows, columns[f"{names[1]}.{feature.name}"]] = values[rows, source]
        present[rows, taker], reasons[rows, taker] = True, reasons[rows, giver]
    return replace(table, values=values, present=present, reasons=reasons)
