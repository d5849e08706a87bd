"""The works that a methods paragraph may cite."""

from typing import NamedTuple


class Reference(NamedTuple):
    """A work. Its `authors` are family names between commas, and a last `others` means et al."""

    authors: str
    year: str
    title: str
    where: str

    @property
    def short(self) -> str:
        first, *rest = self.authors.split(", ")
        others = f" and {rest[0]}" if len(rest) == 1 and rest != ["others"] else " et al."
        return f"{first}{others if rest else ''}, {self.year}"


REFERENCES = {
    "jaxstress": Reference("The jaxstress maintainers", "n.d.", "jaxstress", "Software"),
    "jax": Reference(
        "Bradbury, others",
        "2018",
        "JAX: composable transformations of Python+NumPy programs",
        "Software",
    ),
    "scipy": Reference(
        "Virtanen, others",
        "2020",
        "SciPy 1.0: Fundamental Algorithms for Scientific Computing in Python",
        "Nature Methods 17, 261–272",
    ),
    "scikit-learn": Reference(
        "Pedregosa, others",
        "2011",
        "Scikit-learn: Machine Learning in Python",
        "Journal of Machine Learning Research 12, 2825–2830",
    ),
    "xgboost": Reference(
        "Chen, Guestrin", "2016", "XGBoost: A Scalable Tree Boosting System", "KDD"
    ),
    "adamw": Reference(
        "Loshchilov, Hutter", "2019", "Decoupled Weight Decay Regularization", "ICLR"
    ),
    "focal": Reference("Lin, others", "2017", "Focal Loss for Dense Object Detection", "ICCV"),
    "dann": Reference(
        "Ganin, others",
        "2016",
        "Domain-Adversarial Training of Neural Networks",
        "Journal of Machine Learning Research 17",
    ),
    "wilcoxon": Reference(
        "Wilcoxon",
        "1945",
        "Individual Comparisons by Ranking Methods",
        "Biometrics Bulletin 1, 80–83",
    ),
    "holm": Reference(
        "Holm",
        "1979",
        "A Simple Sequentially Rejective Multiple Test Procedure",
        "Scandinavian Journal of Statistics 6, 65–70",
    ),
    "benjamini-hochberg": Reference(
        "Benjamini, Hochberg",
        "1995",
        "Controlling the False Discovery Rate: A Practical and Powerful Approach to Multiple "
        "Testing",
        "Journal of the Royal Statistical Society B 57, 289–300",
    ),
    "powell": Reference(
        "Powell",
        "2024",
        "Rethinking Stress Monitoring: Convenient Modular Early-Onset Multimodal Stress Detection "
        "with Attention Score Caching",
        "MSc thesis, Imperial College London",
    ),
    "ninh": Reference(
        "Ninh, Nguyen, Smyth, Tran, Healy, Nguyen, Gurrin",
        "2022",
        "An Improved Subject-Independent Stress Detection Model Applied to Consumer-grade "
        "Wearable Devices",
        "Preprint",
    ),
    "bhatti": Reference(
        "Bhatti, Behinaein, Hungler, Etemad",
        "n.d.",
        "AttX: Attentive Cross-Connections for Fusion of Wearable Signals in Emotion Recognition",
        "Preprint",
    ),
    "tavella": Reference(
        "Tavella",
        "2026",
        "Multimodal Classification of Interactive and Perceptive Stressors using Time-Series "
        "Foundation Models",
        "Thesis, Politecnico di Torino",
    ),
    "moment": Reference(
        "Goswami, others", "2024", "MOMENT: A Family of Open Time-series Foundation Models", "ICML"
    ),
    "qsi": Reference("Anonymous", "n.d.", "A thesis on the Quantitative Stress Index", "Thesis"),
    "wesad": Reference(
        "Schmidt, Reiss, Duerichen, Marberger, Van Laerhoven",
        "2018",
        "Introducing WESAD, a Multimodal Dataset for Wearable Stress and Affect Detection",
        "ICMI, doi:10.1145/3242969.3242985",
    ),
    "ubfc-phys": Reference(
        "Meziati Sabour, others",
        "2021",
        "UBFC-Phys: A Multimodal Database for Psychophysiological Studies of Social Stress",
        "IEEE Transactions on Affective Computing",
    ),
    "stress-predict": Reference(
        "Iqbal, others",
        "2022",
        "Stress Monitoring Using Wearable Sensors: A Pilot Study and Stress-Predict Dataset",
        "Sensors 22",
    ),
}
# The published datasets that have a reader, by the name of their `Study`.
OF_DATASET = {
    "WESAD": "wesad",
    "UBFC-Phys": "ubfc-phys",
    "Stress-Predict": "stress-predict",
    "MUSED": "powell",
}
