"""Whether a setting that follows the model was given."""


def is_chosen(value: object) -> bool:
    return value is not None
