"""The tests run with the annotations of shapes checked."""

import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import TypeCheckError

from jaxstress.nn.bcsa.predictors import sum_of_present


@pytest.mark.parametrize("kind", [np, jnp], ids=["numpy", "jax"])
def test_a_wrong_shape_or_dtype_is_caught_where_broadcasting_would_hide_it(kind):
    values = kind.ones((5, 3, 2))
    assert sum_of_present(values, kind.ones((5, 3), bool)).shape == (5, 2)
    for present in (kind.ones((5, 1), bool), kind.ones(3, bool), kind.ones((5, 3))):
        with pytest.raises(TypeCheckError, match="parameter 'present'"):
            sum_of_present(values, present)
