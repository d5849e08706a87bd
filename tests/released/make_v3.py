"""The script that made `v3`: the stored kinds that version 0.2.0 added, with its own outputs.

python -m tests.released.make_v3
"""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import jaxstress
from jaxstress import Settings
from tests.released import stored
from tests.released.make_v2 import SMALL
from tests.released.stored import V3


def main():
    settings = Settings(**SMALL, cache="scales", carry_cache=True, explain=False)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        stored.copy(Path(scratch), *stored.INPUTS)
        model = jaxstress.train("study.zip", settings, out=V3 / "models/scales")
        jaxstress.pretrain("study.zip", settings, out=V3 / "models/pretrained")
        fold = jaxstress.loso("study.zip", settings, out="run").model(0)
        kept = shutil.ignore_patterns("tables", "figures", "*.html", "methods.*", "*.bib", ".*")
        shutil.copytree("run", V3 / "run", ignore=kept)
        found = {"scales": model, "fold": fold}
        day = stored.eventful_day(model)
        rows = jaxstress.predict(model, day)[["start_s"]]
        rows = rows.assign(**{n: jaxstress.predict(m, day).p_stress for n, m in found.items()})
        rows.to_csv(V3 / "outputs.csv", index=False, float_format="%.7g")


if __name__ == "__main__":
    main()
