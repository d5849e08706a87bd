"""Named arrays as the files of an Orbax checkpoint. The only module that knows Orbax.

Orbax works in a temporary folder here: it takes brackets in a path for a pattern, and then writes
a checkpoint that cannot be read.
"""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxstress.storage.atomic import writing


def to_files(arrays: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    """The checkpoint's files by relative path. No array may be empty."""
    with writing(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "weights")
        try:
            _checkpointer().save(folder, dict(arrays))
        except ValueError as error:
            # TensorStore reports the system's refusals so, with a trail of its own source lines.
            raise OSError(str(error).split(" [")[0]) from None
        # Orbax notes the temporary folder's path there, which can hold the user's name.
        for note in folder.rglob("commit_success.txt"):
            note.write_text("Checkpoint commit was successful")
        files = sorted(each for each in folder.rglob("*") if each.is_file())
        return {each.relative_to(folder).as_posix(): each.read_bytes() for each in files}


def from_files(files: Mapping[str, bytes], names: Iterable[str]) -> dict[str, np.ndarray]:
    import orbax.checkpoint as ocp

    how = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
    with writing(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as scratch:
        for name, content in files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_bytes(content)
        try:
            return dict(_checkpointer().restore(scratch, restore_args=how))
        except FileNotFoundError as error:
            raise ValueError("the checkpoint lacks a file") from error


def _checkpointer() -> Any:
    """A checkpointer that works alone, where Orbax would wait for every host of a run."""
    import orbax.checkpoint as ocp

    own = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=own, active_processes={own})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
