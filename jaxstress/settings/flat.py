"""Every setting of a run. No JAX here, so that the command line starts at once.

A setting whose default depends on the model is None until `resolve_defaults` fills it, so that
`replace(settings, model=...)` follows the new model. Annotations give the types after that.
Making settings never imports a user's code, which a stored file may have named.
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

from jaxstress.caches.builtin import write_options
from jaxstress.data.columns.zones import read_zone
from jaxstress.data.formats.spellings import BINARY_CLASSES, spelling_key
from jaxstress.data.subjects import SAME, check_namesakes
from jaxstress.errors import InputError, choose
from jaxstress.evaluation.paper import PaperProtocol
from jaxstress.features.sets import FEATURE_SETS, MAX_WINDOW_S, FeatureSet
from jaxstress.features.states import Thresholds
from jaxstress.models import MODELS
from jaxstress.settings.values import by_model, normalise, pairs, within

AnySettings = TypeVar("AnySettings", bound="InputSettings")
Group = TypeVar("Group")

OWN_FEATURES = "jaxstress"
QSI = "qsi"
BINARY = "binary"
OWN_LABELS = "labels"
SHIPPED_PREFIX = "pretrained:"
_BY_SUBJECT = ("subject", "subject-slices")
_CHOICES = {
    "stop_on": ("loss", "accuracy", "none"),
    "calibration_method": ("mean", "z-score", "level"),
    "blocks": ("both", "self", "cross"),
    "personal_start": ("scratch", "general"),
    "attx_encoder": ("vgg", "resnet"),
    "attx_fusion": ("connected", "feature", "score"),
    "attx_stages": ("1", "2", "3", "1,2", "1,3", "2,3", "1,2,3"),
}
# The settings that fill a set of features, if it has fields of these names.
FEATURE_OPTIONS = ("look_back", "window", "raw_rate", "moment_weights")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How files become signals."""

    sensors: tuple[str, ...] = ()
    """Names (wrist_bvp), kinds (eda) or groups (wrist), joined by commas.
    Default: all, or all that a saved model knows."""
    rate: float | None = within(None, 1e-3, 1e6)
    """Hz of a table with no time column."""
    columns: tuple[str, ...] = pairs("NAME=KIND, such as ch1=ecg")
    """Meanings of a table's columns or of live channels, as NAME=KIND joined by commas."""
    timezone: str = ""
    """Europe/Paris or +01:00: the zone that tables show times in, and of times that name none."""
    namesakes: str = ""
    """Whether subjects of one name in two studies are the same or different people."""

    @property
    def column_kinds(self) -> dict[str, str]:
        return dict(pair.rsplit("=", 1) for pair in self.columns)


@dataclass(frozen=True, kw_only=True)
class InputSettings(Reading):
    """How files become features."""

    features: str = by_model(OWN_FEATURES)
    """jaxstress, or a paper's: powell, fusion-net, fusion-net-scaled, qsi, indices, raw or moment.
    samples and waves add raw samples, for a Windowed network. Default: the model's.
    Or your own set, as module:Name."""
    window: float = by_model(60.0, 6, MAX_WINDOW_S)
    """Seconds of signal behind each of another paper's features."""
    raw_rate: int = by_model(64, 16, 512)
    """Hz of the raw features' samples."""
    moment_weights: str = by_model("")
    """MOMENT's weights: a folder, or a Hugging Face name such as AutonLab/MOMENT-1-base."""
    look_back: float = by_model(60.0, 6, 60)
    """Seconds of signal that one of jaxstress's own features may use."""

    def __post_init__(self) -> None:
        for each in fields(self):
            if (value := getattr(self, each.name)) is not each.default:
                object.__setattr__(self, each.name, normalise(each, value))
        read_zone(self.timezone)
        check_namesakes(self.namesakes)


@dataclass(frozen=True, kw_only=True)
class Settings(InputSettings):
    """One default configuration serves every dataset. Other models have defaults of their own."""

    task: str = by_model(BINARY)
    """binary, baseline-stress, three-class, four-class, stressors, qsi (the stress index), or
    labels (a class for each label; the default for a study of your own)."""
    classes: tuple[str, ...] = pairs("LABEL=CLASS, such as rest=non-stress")
    """The class of each label, as LABEL=CLASS joined by commas. Other labels go unscored, unless
    they are named as a class is."""
    linear_index: bool = False
    """For the qsi task, weigh the factor scores as they are, like `jaxstress qsi --linear`.
    That scale is narrower, so its errors cannot be set beside those of the QSI thesis."""
    split: str = "subject"
    """What is left out in turn: subject, study, k-fold, or each value of a column of study.csv.
    subject-slices is subject, but validates on a share of the training subjects' slices.
    Or your own scheme, as module:Name."""
    folds: int = within(5, 2, 1000)
    """For the k-fold split."""
    train_subjects: int = within(0, 0, 10**6)
    """The most subjects that a fold trains on, drawn by the seed. 0 is all."""
    test_subjects: int = within(1, 1, 1000)
    """Subjects that each fold tests: its own, and others drawn by the seed."""
    auxiliary: str = ""
    """Path of a second study that joins every fold's training data."""
    without: tuple[str, ...] = ()
    """Features to leave out, as NAME or SENSOR.NAME joined by commas."""
    only: tuple[str, ...] = ()
    """The features to keep, named in the same way. A sensor with none of them is left out."""
    ignore: tuple[str, ...] = ()
    """Conditions or labels to neither train on nor score, joined by commas."""
    stand_ins: tuple[str, ...] = pairs("GIVER=TAKER, such as ecg=ibi")
    """Where a recording lacks a sensor, it takes another's features of the same names."""
    thresholds: tuple[str, ...] = pairs("NAME=VALUE, such as skin_c=28")
    """What states such as not-worn are judged by, as NAME=VALUE joined by commas."""
    exclude: tuple[str, ...] = pairs("RULE=LIMIT, such as usable=0.8")
    """Leave out what has less than these shares of good signal, as RULE=LIMIT joined by commas."""
    stress_share: float = within(0.0, 0, 0.99)
    """Thin out the other training slices at random until stress is this share. 0 keeps all."""
    paper_protocol: tuple[str, ...] = ()
    """Only to copy a paper: whole-recording, whole-baseline, signal-z-scores, task-z-scores,
    within-label, stop-on-test, choose-on-test or fit-on-everyone, joined by commas.
    Each lets test data in, so the run holds for no new person."""
    seed: int = within(0, 0, 2**31 - 1)
    """Draws validation subjects, initial weights and batches."""

    reference: bool = False
    """Measure each feature from the person's own past, at like movement. It needs no rest."""
    calibration: float = by_model(0.0, 0, 3600)
    """Seconds of each person's first rest to measure features from. They are not scored."""
    calibration_method: str = by_model("mean")
    """mean subtracts that rest's mean from each feature; z-score also divides by its SD. level
    subtracts it only from heart rates and other levels, which differ most between people."""
    identify: bool = False
    """Also measure how well the model's embeddings tell people apart. --dann implies it."""
    explain: bool = True
    """Also measure sensor subsets, importance and attention on the test subjects."""
    by: tuple[str, ...] = ()
    """Also score each value of these columns of the study, such as sex, joined by commas."""
    embeddings: bool = False
    """Also give each scored slice's embedding, from the model that was trained without it."""
    pdf: bool = False
    """Also write each figure as PDF, for LaTeX. SVG files are always written."""

    model: str = "bcsa"
    """bcsa, logistic, fusion-net, forest, svm, attx, late-fusion, moment, qsi-mlp or qsi-cnn.
    Only for the qsi task: ridge, extra-trees, gradient-boosting, xgboost, msi or psm.
    Or your own network or scikit-learn estimator, as module:Name."""
    cache: str = by_model("score")
    """score, prefix, recompute, encoder, kv, int8, anchor, evict, linear, delta, scales, the
    controls none and mean, or your own variant as module:Name."""
    cache_options: tuple[str, ...] = pairs("NAME=VALUE, such as budget=8")
    """The cache's own fields, as NAME=VALUE joined by commas."""
    predictor: str = by_model("logit-vote")
    """logit-, soft-, weighted- or hard-vote; avg-, max- or attention-pool; kalman; or your own."""
    swap_from: str = ""
    """Train with this predictor first, then freeze the encoder and train the final one."""
    blocks: str = by_model("both")
    """Attention blocks of a branch: both, or only self or cross."""
    context: int = by_model(5, 2, 1000)
    """Slices that each block sees."""
    embed: int = by_model(16, 2, 1024)
    """Size of a sensor's embedding."""
    heads: int = by_model(4, 1, 64)
    """Attention heads; must divide the embedding."""
    hidden: int = by_model(32, 1, 4096)
    """Width of a block's feed-forward layer."""
    modules: int = by_model(1, 1, 16)
    """BCSA modules on top of each other."""
    early_fusion: bool = False
    """For late-fusion and moment: one classifier on all signals, in place of one for each."""
    fusion_weights: tuple[str, ...] = pairs("SENSOR=WEIGHT, such as wrist_eda=0.3")
    """For those too: each sensor's say, as SENSOR=WEIGHT joined by commas. Default: its accuracy
    on the validation subjects."""

    attx_encoder: str = "vgg"
    """AttX's encoder of each signal: vgg or resnet."""
    attx_width: float = within(0.25, 0.03125, 2)
    """Multiplies AttX's filters and dense units. The paper's size is 1, at a raw rate of 256."""
    attx_fusion: str = "connected"
    """connected, or a baseline without connections: feature or score."""
    attx_type: str = "II"
    """Who sends: I (first signal), II (second), III (all), sensors joined by commas, or search."""
    attx_stages: str = "2,3"
    """The stages among 1, 2 and 3 that a connection follows, joined by commas."""

    recipe: str = "streaming"
    """streaming, thesis (Powell's, for bcsa) or personal."""
    start_from: str = ""
    """A saved, pretrained or shipped model to fine-tune. In Python, a `Model` too."""
    personal_start: str = "scratch"
    """Where a personal model starts: scratch, or the general model of the other people."""
    steps: int = by_model(300, 1, 10**7)
    """Most AdamW steps per fold."""
    batch: int = by_model(16, 1, 4096)
    """Sequences of slices per step, or single slices for a model without memory."""
    sequence_length: int = within(0, 0, 10**4)
    """Slices in each of those sequences. 0 suits the reach: 64 for a cache that has no bound."""
    carry_cache: bool = False
    """Carry the cache from one training sequence to the next, for a memory far beyond their
    length, which is then 32 by default. It leaves out the offset noise, and takes no dropout."""
    shift: float = within(6.0, 0.25, 600)
    """Seconds between training windows: a divisor or a multiple of 6. Tests are every 6 s."""
    learning_rate: float = by_model(3e-3, 0, 10)
    """At the first step; it falls to zero along a cosine."""
    momentum: float = by_model(0.9, 0, 0.999)
    """AdamW's first beta: how much of the running mean of gradients each step keeps."""
    weight_decay: float = by_model(12.0, 0)
    """AdamW's decay up to 1,000 training slices; with n times as many, it is divided by n."""
    sensor_dropout: float = by_model(0.15, 0, 0.99)
    """Chance that a training sequence lacks a sensor."""
    input_noise: float = by_model(0.4, 0)
    """SD of the noise on z-scored features in training."""
    offset_noise: float = by_model(0.2, 0)
    """SD of a shift of those features that lasts a whole sequence, as between people."""
    dropout: float = by_model(0.0, 0, 0.99)
    """Dropout on each feed-forward layer's output."""
    attention_dropout: float = within(0.0, 0, 0.99)
    """Dropout on each attention's output."""
    focal_gamma: float = by_model(0.0, 0, 10)
    """Exponent of the focal loss; 0 is cross-entropy."""
    branch_loss_weight: float = by_model(0.0, 0)
    """Weight of each branch's own loss beside the fused one."""
    dann: float = within(0.0, 0, 100)
    """Strength of adversarial training against telling people apart; 1 is the paper's, 0 none."""
    class_balance: float = by_model(1.0, 0, 1)
    """0 weighs all slices alike, 1 all classes."""
    fine_tune_steps: int = by_model(40, 0, 10**7)
    """Steps of fine-tuning a trained model, and of each modular stage of Powell's recipe. From a
    model that `pretrain` made, the default is 150."""
    cache_tune_steps: int = within(40, 0, 10**7)
    """Steps of the last stage of Powell's recipe, through the cache."""
    fine_tune_learning_rate: float = within(1e-3, 0, 10)
    """At the first step of each of those stages."""
    validation_share: float = by_model(0.0, 0, 0.5)
    """Share of the training subjects set aside for early stopping; 0 trains for all steps."""
    patience: int = within(100, 1, 10**7)
    """Steps without a better validation score before training stops; it is checked every 20."""
    stop_on: str = by_model("loss")
    """The validation score that early stopping follows: loss, accuracy, or none for all steps."""
    folds_per_device: int = within(0, 0, 10**4)
    """The most folds that one device trains at a time. 0 is one on a CPU, and else what fits."""

    def __post_init__(self) -> None:
        if is_dataclass(self.cache) and not isinstance(self.cache, type):
            object.__setattr__(self, "cache_options", write_options(self.cache))
            object.__setattr__(self, "cache", type(self.cache))
        super().__post_init__()
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                choose(name, value, dict.fromkeys(choices))
        Thresholds.of(self.thresholds)
        paper = PaperProtocol.of(self.paper_protocol)
        if paper.changes_inputs and self.auxiliary:
            raise InputError("That paper protocol cannot reach an auxiliary study. Pool the two.")
        if self.auxiliary and self.regresses and self.namesakes == SAME:
            raise InputError("For the qsi task, give an auxiliary study of different people.")
        if class_map(self.classes) and self.regresses:
            raise InputError("The qsi task has no classes. Leave out --classes.")
        if self.reference and (self.calibration or paper.normalises):
            raise InputError("A reference takes the place of any calibration. Leave one out.")
        if self.calibration and self.calibration % 6:
            raise InputError(f"calibration must be a multiple of 6 s, not {self.calibration:g}.")
        if self.calibration == 6 and self.calibration_method == "z-score":
            raise InputError("One slice has no SD. Give z-scores a calibration of 12 s or more.")
        if self.carry_cache and (self.dropout or self.attention_dropout):
            raise InputError("A carried cache is trained without dropout. Leave one of them out.")
        personal = self.recipe == "personal"
        if self.identifies and personal:
            raise InputError("dann and identify compare people. Leave out the personal recipe.")
        if (max(self.shift, 6) / min(self.shift, 6)) % 1:
            raise InputError(f"shift must be a divisor or a multiple of 6 s, not {self.shift:g}.")
        if self.shift < 6 and (personal or self.split not in _BY_SUBJECT):
            raise InputError("Any split but by subject needs a shift of 6 s or more.")
        if personal and (self.regresses or self.auxiliary or self.test_subjects > 1):
            raise InputError("The personal recipe takes no qsi task, auxiliary or test_subjects.")
        if self.split != "subject" and (personal or self.test_subjects > 1):
            raise InputError("The personal recipe and test_subjects are splits. Leave out --split.")

    @property
    def regresses(self) -> bool:
        return self.task == QSI

    @property
    def identifies(self) -> bool:
        return self.identify or self.dann > 0

    @property
    def model_title(self) -> str:
        """The model's name, which says so if it is smaller than its paper's."""
        return self.model + fill_group(MODELS[self.model], resolve_defaults(self)).remark


def class_map(classes: tuple[str, ...]) -> dict[str, str]:
    """The class of each label in a setting's `classes`, by the label's `spelling_key`."""
    class_of: dict[str, str] = {}
    spellings = {name: name for name in BINARY_CLASSES}
    for pair in classes:
        label, _, name = (part.strip() for part in pair.rpartition("="))
        name = spellings.setdefault(spelling_key(name), name)
        if not (label and name) or class_of.setdefault(spelling_key(label), name) != name:
            raise InputError(f"classes must give each label one class, and {pair!r} does not.")
    return class_of


def resolve_defaults(settings: AnySettings) -> AnySettings:
    """The settings with a value for each that follows the model, which this may import.

    The model's default goes before that of its features, and that before the usual one.
    """
    unset = [each for each in fields(settings) if getattr(settings, each.name) is None]
    if not (usual := {f.name: f.metadata["usual"] for f in unset if "usual" in f.metadata}):
        return settings
    own: dict[str, Any] = {}
    if isinstance(settings, Settings):
        own |= MODELS[settings.model].choose_defaults(settings)
        own |= {"calibration": 0.0} if settings.reference else {}
    features = own.get("features", OWN_FEATURES) if "features" in usual else settings.features
    defaults = usual | options_of(FEATURE_SETS[features]) | own
    return replace(settings, **{name: defaults[name] for name in usual})


def options_of(features: FeatureSet | type[FeatureSet]) -> dict[str, Any]:
    """The settings that a set of features takes, with its own values for them."""
    taken = [each.name for each in fields(features) if hasattr(features, each.name)]
    return {name: getattr(features, name) for name in FEATURE_OPTIONS if name in taken}


def feature_set(settings: InputSettings) -> FeatureSet:
    """The chosen set, with its options. This imports a user's own."""
    settings = resolve_defaults(settings)
    chosen = FEATURE_SETS[settings.features]
    options = {name: getattr(settings, name) for name in options_of(chosen)}
    return chosen(**options) if isinstance(chosen, type) else chosen


def names_in(*groups: Any) -> set[str]:
    """The names of these dataclasses' fields."""
    return {each.name for group in groups for each in fields(group)}


def fill_group(group: type[Group], settings: Any, **others: Any) -> Group:
    """A dataclass whose fields have the values of the settings of the same names, or `others`."""
    shared = {name: getattr(settings, name) for name in names_in(group) & names_in(settings)}
    try:
        return group(**shared | others)
    except TypeError as error:
        raise InputError(f"Cannot make {group.__name__}: {error}. Give it defaults.") from error
