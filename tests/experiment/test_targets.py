from collections import Counter
from types import SimpleNamespace

from jaxstress import Stretch
from jaxstress.experiment.targets import find_rating


def test_stretches_take_their_ratings_in_turn_however_their_label_is_spelled():
    rows = {("stress", 0): 7, ("stress", 1): 8, ("stress", 2): 9, ("maths", 0): 3}
    form = SimpleNamespace(row_of=lambda _, name, turn: rows.get((name, turn)))
    stretches = [
        Stretch(0, 6, "stress"),
        Stretch(6, 12, "Stress"),
        Stretch(12, 18, "stress", condition="maths"),
        Stretch(18, 24, "stress"),
    ]
    seen = Counter()
    assert [find_rating(form, "S1", each, seen) for each in stretches] == [7, 8, 3, -1]
