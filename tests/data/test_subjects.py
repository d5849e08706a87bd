import pickle
from dataclasses import replace

import numpy as np
import pytest

from jaxstress import InputError, InputWarning, Recording, Study, job_log, read_study, simulate
from tests.data.builders import e4_tree, under, write

pytestmark = pytest.mark.filterwarnings("error::jaxstress.errors.InputWarning")


def noise(seed, samples=2000):
    return np.random.default_rng(seed).uniform(1, 2, samples)


def person(subject, **arrays):
    return Recording.from_arrays(arrays, 4, subject=subject)


def table(seed):
    return "eda\n" + "\n".join(map(str, noise(seed)))


@pytest.fixture(params=["files", "memory", "simulated"])
def namesakes(request, tmp_path):
    """Two studies whose subjects have the same name."""
    if request.param == "simulated":
        return [simulate(1, 1, seed) for seed in (0, 1)]
    if request.param == "memory":
        return [Study.of([person("S10", eda=noise(seed))]) for seed in (0, 1)]
    for seed in (0, 1):
        tree = {
            "study.csv": f"subject,recording,rate\nS10,{seed}.csv,4",
            f"{seed}.csv": table(seed),
        }
        write(tmp_path, under(str(seed), tree))
    return [read_study(tmp_path / name) for name in "01"]


def test_one_name_in_two_studies_is_refused(namesakes):
    first, second = namesakes
    with pytest.raises(InputError, match=r"(S10|sim1) is a subject of both .* and .*same_people"):
        Study.of([*first, *(replace(each, stretches=()) for each in second)])
    with pytest.raises(InputError, match="is a subject of both"):
        list(Study("both", [*first.loaders, *second.loaders]))


def test_namesakes_can_be_renamed_or_declared_the_same(namesakes):
    (first,), (second,) = namesakes
    apart = Study.of([first, replace(second, subject="other")])
    assert [each.subject for each in apart] == [first.subject, "other"]
    same = Study.of(Study.of([first, second], same_people=True))
    assert [each.subject for each in same] == [first.subject] * 2


def test_one_subject_may_have_several_recordings(tmp_path):
    made = [person("p", eda=noise(seed)) for seed in (0, 1)]
    assert list(Study.of(Study.of(made))) == made
    rows = "subject,recording,rate\np,a.csv,4\np,b.csv,4"
    write(tmp_path, {"a.csv": table(2), "b.csv": table(3), "study.csv": rows})
    read_twice = [read_study(tmp_path).loaders[place]() for place in (0, 1)]
    named = [replace(*read_study(tmp_path / f"{n}.csv", rate_hz=4), subject="p") for n in "ab"]
    assert [each.subject for each in Study.of(made + read_twice + named)] == ["p"] * 6


def test_studies_are_no_recordings():
    with pytest.raises(InputError, match=r"\[\*first, \*second\]"):
        Study.of([simulate(1, 1)])


def test_a_path_under_two_subjects_names_both(tmp_path):
    rows = "subject,recording,rate\nann,a.csv,4\nbob,e4 + ./a.csv,4\ncat,e4,"
    write(tmp_path, under("e4", e4_tree()) | {"a.csv": table(0), "study.csv": rows})
    with pytest.warns(InputWarning) as caught:
        read_study(tmp_path)
    assert "a.csv is listed under ann and bob" in str(caught[0].message)
    assert "e4 is listed under bob and cat" in str(caught[1].message)


def test_a_copied_file_is_warned_of_in_every_job_that_reads_it(tmp_path):
    rows = "subject,recording,rate\nann,a.csv,4\nbob,b.csv,4\ncat,c.csv,4"
    tree = {"a.csv": table(0), "b.csv": table(1), "c.csv": table(0), "study.csv": rows}
    study = read_study(write(tmp_path, tree))
    for _ in range(2):
        with job_log.open_log() as kept, pytest.warns(InputWarning):
            list(study)
        (message,) = kept.warnings
        assert "ann (in a.csv) and cat (in c.csv) have the same samples of eda" in message


@pytest.mark.parametrize(
    "copy",
    [noise(0), noise(0).astype(np.float32), noise(0)[3:-3], np.r_[np.nan, noise(0)]],
    ids=["whole", "float32", "cropped", "late"],
)
def test_one_copied_sensor_is_enough(copy):
    ann, bob = person("ann", eda=noise(0), resp=noise(1)), person("bob", eda=copy, resp=noise(2))
    with pytest.warns(InputWarning, match=r"ann .* and bob .* samples of eda, so"):
        list(Study.of([ann, bob]))


def test_flat_or_absent_signals_are_no_copies():
    loose = {"eda": np.repeat([0.0, 0.001, 0.0], 700), "resp": np.full(2000, np.nan)}
    assert len(list(Study.of([person("ann", **loose), person("bob", **loose)]))) == 2


def test_a_study_can_be_sent_to_another_process():
    (recording,) = pickle.loads(pickle.dumps(simulate(1, 1)))
    assert recording.subject == "sim1"
