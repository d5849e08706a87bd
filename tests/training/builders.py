"""One fold as the runner hands it to a device, and its whole training as one function."""

from benchmarks.harness import loso_trials, random_table
from jaxstress import Settings
from jaxstress.training.recipe import advance, begin, finish, initialise
from jaxstress.training.runner import build_inputs, build_program


def first_fold(**settings):
    table = random_table(2, subjects=4, slices=40)
    trial = next(loso_trials(table, Settings(**settings)))
    (stage,) = trial.model.stages(table.sensors)
    shared = (table.model_values(), table.present)
    return build_program(trial, table, stage), shared, build_inputs(trial, table)


def train(program, shared, own):
    start = begin(program, shared, own, initialise(program.network, shared, own))
    return finish(program, shared, own, advance(program, shared, own, start, own.numbers.steps))
