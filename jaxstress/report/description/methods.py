"""The methods paragraph of a study's description."""

from collections.abc import Iterator
from importlib.metadata import version

from jaxstress.experiment.description import Description
from jaxstress.experiment.effects import LEAST_PEOPLE, RESPONSE_SHARE
from jaxstress.features.conditions import LEAST_SHARE
from jaxstress.report.exclusions import counted, exclusion_sentences
from jaxstress.report.methods import Methods, Sentence, listed
from jaxstress.report.references import OF_DATASET


def methods_of(description: Description) -> Methods:
    left_out = exclusion_sentences(description.settings.exclude, description.exclusions)
    return Methods([*_features(description), *left_out, *_effects(description)])


def _features(description: Description) -> Iterator[Sentence]:
    people = counted(description.quality["subject"].nunique(), "person", "people")
    parts = description.name.split(" + ")
    yield Sentence(
        f"We described the {'simulated ' * description.simulated}recordings of {people} in "
        f"{description.name}, under {listed(dict.fromkeys(description.quality['condition']))}",
        [OF_DATASET[each] for each in parts if each in OF_DATASET],
    )
    yield Sentence(
        f"Signals from {listed(description.kinds)} were processed with jaxstress "
        f"{version('jaxstress')}",
        ["jaxstress"],
    )
    changed = description.settings.thresholds
    yield Sentence(
        "Every 6 s, each sensor was judged as worn and as usable or not, by the default thresholds"
        + (f" except {listed(changed)}" if changed else "")
    )
    yield Sentence(
        "Each span of a condition was cut from the usable signal before filtering and before "
        f"beats, breaths and responses were detected, and {len(description.units)} features were "
        "computed over each person's whole time in the condition"
    )
    yield Sentence(
        f"A sensor that was usable for less than {LEAST_SHARE:.0%} of that time gave no features"
    )


def _effects(description: Description) -> Iterator[Sentence]:
    if not (tests := description.effects["p"].count()):
        return
    yield Sentence(
        f"Each feature and rating in each condition was compared with {description.reference} by "
        f"a two-sided paired t-test, where at least {LEAST_PEOPLE} people had both values and "
        "their changes varied",
        ["scipy"],
    )
    yield Sentence(
        "The effect size is Cohen's dz, the mean change over the standard deviation of the "
        "changes, with a 95% interval from the noncentral t distribution"
    )
    yield Sentence(
        f"The p values were corrected for the false discovery rate over {counted(tests, 'test')}",
        ["benjamini-hochberg"],
    )
    stressors = listed(description.stressors) if description.rising else ""
    yield Sentence(
        f"A person counted as responding if their change exceeded {RESPONSE_SHARE:.0%} of the "
        "median change, in the direction of the mean change"
        + (f", or for {listed(description.rising)} in {stressors} upwards" if stressors else "")
    )
