"""Leave-one-subject-out evaluation."""

import time
from dataclasses import asdict
from pathlib import Path

from jaxstress import job_log
from jaxstress.backend.process import prepare_for_folds
from jaxstress.data.simulate import simulate
from jaxstress.experiment.case import run_case
from jaxstress.experiment.checks import check_settings
from jaxstress.experiment.fine_tune import load_start, transfer_weights
from jaxstress.experiment.folds import AnyLearner
from jaxstress.experiment.problem import prepare
from jaxstress.experiment.run import Run
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.resolve import as_settings
from jaxstress.storage.guard import out_folder
from jaxstress.workflows.output import OutFolder


@job_log.open_log()
def loso(
    data: Data | None = None, settings: Settings | None = None, *, out: str | Path | None = None
) -> Run:
    """Score each subject with a model that was trained without them.

    `data` is a study, the path of one, or a list to pool. Without it, a simulated cohort is used.
    With `out`, the results are also written to that folder, and a run that stopped there goes on.
    """
    prepare_for_folds()
    began, (settings, start) = time.perf_counter(), load_start(as_settings(settings))
    job = check_settings(settings)
    study = simulate() if data is None else as_study(data, settings)
    folder = OutFolder(out_folder(out))
    problem = transfer_weights(prepare(study, job.preparation), start)
    learner = AnyLearner().dealing(job.folds_per_device)
    seconds = {"features": time.perf_counter() - began}
    with folder.claim(asdict(resolve_defaults(settings)), problem):
        resuming = folder.add_checkpoints(learner, problem, [job])
        (run,), _ = run_case(problem, [settings], resuming, learner.runner.devices, seconds=seconds)
        folder.write_run(run)
    return run
